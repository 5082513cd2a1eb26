"""Both sides of a gain come from one simulator, and no episode is played for nothing."""

import json
import os
import subprocess
import sys

import gymnasium
import jax
import numpy as np
import pytest
from gymnasium.envs.classic_control import PendulumEnv

import itpo_jax
from itpo_jax.commands import itpo_eval, sweep
from itpo_jax.control import batch, memory
from itpo_jax.control.bound import bind
from itpo_jax.control.defaults import control_settings
from itpo_jax.core import devices
from itpo_jax.run.record import open_run
from tests.conftest import TINY

pytestmark = pytest.mark.usefixtures("no_learning")


class Changing(PendulumEnv):
    bonus, steps, stop_at = 0.0, 0, None

    def step(self, action):
        Changing.steps += 1
        if Changing.steps == Changing.stop_at:
            raise KeyboardInterrupt
        observation, reward, *rest = super().step(action)
        return observation, reward + Changing.bonus, *rest


gymnasium.register("Changing-v0", Changing, max_episode_steps=5)


@pytest.fixture(autouse=True)
def _as_new():
    Changing.bonus, Changing.steps, Changing.stop_at = 0.0, 0, None


@pytest.fixture(scope="module")
def run(pendulum_log, tmp_path_factory):
    data = itpo_jax.load_dataset(pendulum_log, env="Changing-v0")
    return itpo_jax.train(data, tmp_path_factory.mktemp("changing"), **TINY)


def evaluate(run, out, *flags):
    status = itpo_eval.main([f"--run_dir={run}", f"--out={out}/out.json", *flags])
    return json.loads((out / "out.json").read_text()) if status == 0 else status


def test_a_changed_simulator_invents_no_gain_in_a_sweep(pendulum_log, tmp_path):
    flags = ["--env=Changing-v0", f"--dataset={pendulum_log}", "--preset=smoke", "--steps=4"]
    flags += ["--leash=1", "--warm_start=false", "--episodes=2", f"--out={tmp_path}"]
    assert sweep.main([*flags, "--eta=1e-8"]) == 0
    Changing.bonus = 1.0
    assert sweep.main([*flags, "--eta=1e-9"]) == 0
    results = [json.loads(path.read_text()) for path in tmp_path.glob("results/*/*")]
    assert [each["gain"]["mean"] for each in results] == pytest.approx([0, 0], abs=1e-3)
    assert np.ptp([each["base"]["returns"][0] for each in results]) == pytest.approx(5)


@pytest.mark.parametrize(("bonus", "episodes"), [(0.0, 1 + 2), (1.0, 1 + 6)])
def test_a_stopped_evaluation_keeps_its_episodes_only_in_the_same_simulator(
    run, tmp_path, bonus, episodes
):
    flags = ["--leash=1", "--nowarm_start", "--eta=1e-9", "--episodes=3", "--parallel=1"]
    flags.append("--update=guarded")
    Changing.stop_at = 4 * 5 + 1
    assert evaluate(run, tmp_path, *flags) == 130
    Changing.bonus, Changing.steps, Changing.stop_at = bonus, 0, None
    assert evaluate(run, tmp_path, *flags)["gain"]["mean"] == pytest.approx(0, abs=1e-3)
    assert Changing.steps == 5 * episodes  # one is played again, as a check


def test_a_guard_that_holds_plays_each_episode_once(run, tmp_path):
    result = evaluate(run, tmp_path, "--leash=0", "--episodes=1", f"--diagnostics={tmp_path}")
    assert Changing.steps == 2 * 5  # with Algorithm 1's
    assert result["adapted"] == result["base"]
    assert (
        json.loads((tmp_path / "episode-0.json").read_text())["diagnostics"]["held_back"] == [1] * 5
    )


def test_a_diffusion_flag_on_meanflow_warns_and_changes_nothing(run):
    opened = open_run(run)
    for name, value in {"K": 3, "ancestral": True}.items():
        with pytest.warns(
            itpo_jax.ItpoWarning, match=f"--{name} has no effect.*--sampler=diffusion"
        ):
            assert control_settings(opened, {name: value}) == control_settings(opened, {})


@pytest.mark.slow
def test_episodes_are_spread_over_the_devices_with_the_same_returns(tiny_run, tmp_path):
    code = (
        "from itpo_jax.commands import itpo_eval;"
        "from itpo_jax.control.batch import PlannerBatch as B;"
        "import jax; act, used = B.act, set();"
        "B.act = lambda x, y: used.update(jax.tree.leaves(x._states)[0].devices()) or act(x, y);"
        "itpo_eval.main(); print(len(used))"
    )
    flags = [f"--run_dir={tiny_run}", "--leash=1", "--episodes=7", "--max_episode_steps=20"]
    flags.append("--update=guarded")
    found = []
    for count in (1, 4):
        environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(count)}
        command = [sys.executable, "-c", code, *flags, f"--out={tmp_path}/{count}.json"]
        assert subprocess.check_output(command, env=environment).split()[-1] == b"%d" % count
        result = json.loads((tmp_path / f"{count}.json").read_text())
        found.append([result[side]["returns"] for side in ("base", "adapted")])
    assert np.abs(np.subtract(*found[0])).min() > 1e-2
    np.testing.assert_allclose(*found, atol=1e-4)


@pytest.mark.parametrize("chunk", ["--chunk=0", "--chunk=256"])
def test_running_out_of_memory_gives_one_message_with_the_remedy(run, tmp_path, capsys, chunk):
    assert evaluate(run, tmp_path, "--leash=2", "--M=1000000000", chunk, "--episodes=1") == 2
    message = capsys.readouterr().err.rpartition("error: ")[2]
    assert all(word in message for word in ("Out of memory", "--M", "--chunk", "--parallel"))


def test_a_device_that_runs_out_later_gives_the_same_message(run, tmp_path, capsys, monkeypatch):
    def exhausted(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: failed to allocate 9 GB\nmore")

    monkeypatch.setattr(batch.PlannerBatch, "act", exhausted)
    assert evaluate(run, tmp_path) == 2
    assert "failed to allocate 9 GB). Lower --M" in capsys.readouterr().err


@pytest.fixture(scope="module")
def wide(pendulum_log, tmp_path_factory):
    data = itpo_jax.load_dataset(pendulum_log, env="Pendulum-v1")
    sizes = {"diffusion.width": 256, "diffusion.depth": 3}
    options = TINY | {"samplers": "diffusion", "settings": sizes}
    return open_run(itpo_jax.train(data, tmp_path_factory.mktemp("wide"), **options))


@pytest.mark.parametrize(("H", "K"), [(5, 10), (20, 2)])
def test_the_memory_estimate_bounds_the_compiled_programs(wide, H, K):
    control = control_settings(wide, {"update": "paper", "H": H, "K": K, "M": 100, "chunk": 0})
    bound = bind(wide, control).adapted
    example = bound.weights, bound.start(bound.weights, 0), np.zeros(3, np.float32)
    used = devices.compiled(jax.jit(bound.step), *example).memory_analysis().temp_size_in_bytes
    assert used <= 100 * memory.particle_bytes(wide, control) <= 4 * used


def test_an_accelerator_takes_fewer_episodes_then_chunks_as_rollouts_grow(wide, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    monkeypatch.setattr(memory, "device_memory", lambda: 16 * 10**9)

    def layout(H, K):
        control = control_settings(wide, {"update": "paper", "H": H, "K": K, "M": 4096})
        return memory.default_parallel(wide, control), control.planning.chunk

    # A particle keeps 12 · (H · (768 K + 448) + 192) bytes, and half the memory is spent.
    assert [layout(5, 10), layout(20, 10), layout(20, 20)] == [(3, 0), (1, 0), (1, 2048)]
