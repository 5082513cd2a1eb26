import os
from pathlib import Path
from typing import ClassVar

import fsspec
import gymnasium
import jax
import numpy as np
import pytest
from fsspec.implementations.memory import MemoryFileSystem

import itpo_jax
from itpo_jax.training.loop import make_advance

ROOT = Path(__file__).parents[1]
jax.config.update("jax_num_cpu_devices", 2)
# Compiling is most of the tests' time, and these more than halve it. XLA aborts on a flag that it
# does not know, so they are only for the release that they were tried with.
if jax.__version__.startswith("0.10."):
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    )


@pytest.fixture(scope="session", autouse=True)
def _sealed(tmp_path_factory):
    """No test downloads anything or touches the user's caches."""
    home = tmp_path_factory.mktemp("caches")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ITPO_OFFLINE", "1")
        for name in ("ITPO_D4RL_URL", "TQDM_MININTERVAL"):
            patch.delenv(name, raising=False)
        for name in (
            "ITPO_CACHE_DIR",
            "D4RL_DATASET_DIR",
            "MINARI_DATASETS_PATH",
            "ITPO_NEORL2_DIR",
        ):
            patch.setenv(name, str(home / name))
        # Many tests and their subprocesses compile the same programs, in all of xdist's workers.
        shared = home.parents[1] if "PYTEST_XDIST_WORKER" in os.environ else home
        for name, value in {
            "jax_compilation_cache_dir": os.environ.get(
                "JAX_COMPILATION_CACHE_DIR", str(shared / "compiled")
            ),
            "jax_persistent_cache_min_compile_time_secs": 0,
        }.items():
            jax.config.update(name, value)
            patch.setenv(name.upper(), str(value))
        yield


@pytest.fixture(scope="module", autouse=True)
def _compile_quickly(request):
    """Most tests run a program only a few times, so optimising it would be most of their time."""
    quick = not getattr(request.module, "TRAINS_FOR_LONG", False)
    jax.config.update("jax_disable_most_optimizations", quick)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(quick)  # for subprocesses


@pytest.fixture(scope="module")
def no_learning(tiny_run):
    """For tests of bookkeeping: every stage keeps its first weights, and no update is compiled.

    Those weights still depend on the seed and the rows. `tiny_run` is really trained beforehand.
    """
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("itpo_jax.training.driver.make_advance", _stand_still)
        yield


@pytest.fixture
def real_learning(monkeypatch):
    """Undoes `no_learning` for one test."""
    monkeypatch.setattr("itpo_jax.training.driver.make_advance", make_advance)


def _stand_still(learner, stack):
    return lambda state, *_: (state, {"loss": np.zeros(stack.size)})


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("ITPO_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("needs real third-party data: set ITPO_TEST_DATA (see docs/development.md)")
    return folder.resolve()


@pytest.fixture(scope="session")
def sample(real_data):
    """The path of a sample of a real D4RL dataset."""
    return lambda name: real_data / "d4rl" / f"{name}-sample.npz"


@pytest.fixture
def minari_root(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "minari"))
    return tmp_path / "minari"


@pytest.fixture(scope="session")
def pendulum_log(tmp_path_factory):
    """The path of 300 rows of random actions in Pendulum-v1: too few for a safety check."""
    rng, rows = np.random.default_rng(0), []
    with gymnasium.make("Pendulum-v1") as env:
        for step in range(300):
            if step % 50 == 0:
                s, _ = env.reset(seed=step)
            a = rng.uniform(-2, 2, 1)
            after, reward, *_ = env.step(a)
            rows.append((s, a, reward, after, False, step % 50 == 49))
            s = after
    names = ("observations", "actions", "rewards", "next_observations", "terminals", "timeouts")
    path = tmp_path_factory.mktemp("log") / "swing.npz"
    np.savez(path, **dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True)))
    return path


class Bucket(MemoryFileSystem):
    """Lists as gcsfs 2024.6 does: all under `path/`, or else every key that starts with `path`."""

    protocol = "bucket"
    store: ClassVar = {}
    pseudo_dirs: ClassVar = [""]

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(str(path).removeprefix("bucket://"))

    def find(self, path, **_):
        path = self._strip_protocol(path)
        under = [key for key in self.store if key.startswith(f"{path}/")]
        return sorted(under or (key for key in self.store if key.startswith(path)))


@pytest.fixture
def bucket(tmp_path, monkeypatch):
    """An empty store at bucket://, and no local copies."""
    fsspec.register_implementation("bucket", Bucket, clobber=True)
    monkeypatch.setattr("itpo_jax.store.location._MIRRORS", tmp_path / "mirrors")
    Bucket.store.clear()
    return Bucket()


TINY = {"preset": "smoke", "steps": 4, "samplers": "meanflow"}


@pytest.fixture(scope="session")
def tiny_run(pendulum_log, tmp_path_factory):
    """Tests that change it take a copy."""
    data = itpo_jax.load_dataset(pendulum_log, env="Pendulum-v1")
    return itpo_jax.train(data, tmp_path_factory.mktemp("tiny") / "run", **TINY)
