"""Checks a new machine in about a minute, before a long job is trusted to it.

itpo selftest
itpo selftest --out=gs://bucket/folder
"""

import contextlib
import dataclasses
import functools
import platform
import tempfile
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from absl.flags import FlagValues
from jax.flatten_util import ravel_pytree

from itpo_jax import load_controller, load_dataset, train
from itpo_jax.commands._cli import Command
from itpo_jax.commands.benchmark import baseline
from itpo_jax.commands.benchmark.paper_sizes import tuned_gradient
from itpo_jax.commands.benchmark.timing import interleave
from itpo_jax.control.defaults import control_settings
from itpo_jax.control.model import Trained, WithCritic
from itpo_jax.core.devices import Stack, cores, device_memory
from itpo_jax.core.errors import require
from itpo_jax.core.types import Array, Params, tree_map
from itpo_jax.planning.itpo import itpo
from itpo_jax.planning.rollout import in_full_precision
from itpo_jax.run.record import Run, open_run
from itpo_jax.store import checkpoints
from itpo_jax.store.location import Location
from itpo_jax.store.versions import versions

COMMAND = Command(__doc__)
COMMAND.flag("out", str, "a folder or URL to try a checkpoint in; nothing is left there")

SMALLEST_ETA = 5e-8  # in the paper's table
_STATES, _ACTIONS, _K = 11, 3, 10
_GRADIENT_NORM = 1000.0
Outcome = tuple[bool, str]


@dataclasses.dataclass
class _Subject:
    """This holds the paper's networks at Hopper's sizes, after two updates on random rows."""

    folder: Path
    out: Location

    @functools.cached_property
    def run(self) -> Run:
        rng = np.random.default_rng(0)
        s, a = rng.normal(size=(100, _STATES)), rng.uniform(-1, 1, (100, _ACTIONS))
        rows = {
            "obs": s,
            "actions": a,
            "rewards": s[:, 0],
            "next_obs": 0.9 * s,
            "dones": 0 * s[:, 0],
        }
        data = load_dataset(rows, action_bounds=(-1, 1))
        options: dict[str, Any] = {"preset": "paper", "samplers": "diffusion", "update": "paper"}
        return open_run(train(data, self.folder / "run", steps=2, **options))

    @functools.cached_property
    def trained(self) -> Trained:
        """Returns weights with last layers as large as trained ones, so that all matter."""

        def enlarged(path: tuple[object, ...], x: Array) -> Array:
            return 20 * x if "['output']" in jax.tree_util.keystr(path) else x

        larger: Trained = jax.tree.map_with_path(enlarged, WithCritic.load(self.run, "diffusion"))
        return larger

    @property
    def state(self) -> Array:
        return jnp.linspace(-1, 1, _STATES)


def _in_float64(function: Callable[..., Params], *inputs: object) -> np.ndarray:
    with jax.enable_x64(), jax.default_device(jax.local_devices(backend="cpu")[0]):
        wide = jax.tree.map(lambda x: np.asarray(x, np.float64), inputs)
        return np.asarray(ravel_pytree(jax.jit(function)(*wide))[0])


def _miss(found: Array | np.ndarray, expected: np.ndarray) -> float:
    return float(np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected))


def _devices(subject: _Subject) -> Outcome:
    stack = Stack(jax.local_device_count())
    inputs = [np.full((8, 8), i + 1, np.float32) for i in range(stack.members)]
    squares = stack.split(jax.jit(stack.map(lambda x: x @ x))(stack.put(inputs)))
    right = all((square == 8 * x**2).all() for square, x in zip(squares, inputs, strict=True))
    return right, (
        f"{stack.members} × {stack.devices[0].device_kind} of {device_memory() / 1e9:.0f} GB, "
        f"{cores()} cores, host {jax.process_index() + 1} of {jax.process_count()}"
    )


def _gradient(subject: _Subject) -> Outcome:
    run, trained, s = subject.run, subject.trained, subject.state
    noise = np.random.default_rng(0).standard_normal((16, 3, 1, _STATES), np.float32)
    plain = functools.partial(baseline.gradient, run.settings, _K)
    expected = _in_float64(plain, trained.agent.actor, trained, s, noise)
    found = jax.jit(functools.partial(tuned_gradient, run))(trained, s, noise)
    miss = _miss(ravel_pytree(found)[0], expected)
    # An accelerator's default rounds the world model's products to about three digits.
    limit = 1e-3 if jax.default_backend() == "cpu" else 0.05
    return miss < limit, f"{miss:.1e} from a float64 reference (limit {limit:g})"


def _smallest_step(subject: _Subject) -> Outcome:
    run, trained, s = subject.run, subject.trained, subject.state
    control = control_settings(run, {"update": "paper"})

    def step(trained: Trained) -> tuple[Params, Array]:
        model, actor = trained.model(run, control), trained.agent.actor
        slope = jax.grad(lambda p: model.value(s, model.policy(p, s)))(actor)
        rate = SMALLEST_ETA * _GRADIENT_NORM / optax.tree.norm(slope)
        planner = itpo(model, actor, optax.sgd(rate), H=0)
        state, action, _ = planner.step(planner.init(jax.random.key(0)), s)
        return state.params, action - in_full_precision(model).policy(actor, s)

    updated, change = jax.jit(step)(trained)
    before, after = (_in_float64(baseline.policy, x, s) for x in (trained.agent.actor, updated))
    size = float(np.linalg.norm(after - before))
    miss = _miss(change, after - before) if size else np.inf
    return miss < 0.1, (
        f"η = {SMALLEST_ETA:g} on a gradient of norm {_GRADIENT_NORM:g} moves the action by "
        f"{size:.1e}, computed to within {miss:.1%} (limit 10%)"
    )


def _checkpoint(subject: _Subject) -> Outcome:
    trained, folder = subject.trained, subject.out / f"selftest-{uuid.uuid4().hex}"
    try:
        checkpoints.save(folder, 1, trained)
        back = checkpoints.restore(folder.forget().fetch(), 1, trained)
    finally:
        checkpoints.discard(folder)
        with contextlib.suppress(OSError):
            folder.rmdir()
    same = jax.tree.all(tree_map(np.array_equal, back, trained))
    where = "a temporary folder" if subject.out == subject.folder else format(subject.out)
    return same, f"written to {where}, and read back"


def _speed(subject: _Subject) -> Outcome:
    M = 64 if jax.default_backend() == "cpu" else 4096
    controller = load_controller(subject.run.path, update="paper", H=5, K=_K, M=M)
    timed = interleave({"step": lambda: controller.act(subject.state)}, 5)["step"]
    sound = controller.info is not None and controller.info.skipped == 0
    return bool(sound), f"{timed['ms']:.0f} ms for the paper's step at H = 5, K = {_K}, M = {M}"


CHECKS = {
    "devices": _devices,
    "gradient": _gradient,
    "smallest step": _smallest_step,
    "checkpoint": _checkpoint,
    "speed": _speed,
}


def _selftest(args: FlagValues) -> None:
    packages = ", ".join(f"{name} {version}" for name, version in versions().items())
    lines, failed = [f"{platform.system()} {platform.machine()}; {packages}"], []
    with tempfile.TemporaryDirectory() as folder:
        subject = _Subject(Path(folder), Location.of(args.out or folder))
        for name, check in CHECKS.items():
            print(f"Checking: {name}", flush=True)
            try:
                passed, found = check(subject)
            except Exception as error:  # the report is for whatever goes wrong
                passed, found = False, " ".join(f"{type(error).__name__}: {error}".split())[:400]
            lines.append(f"{'ok' if passed else 'FAILED':<7}{name}: {found}")
            failed += [name] * (not passed)
    print("\n".join(["", "itpo-jax self-test", *lines]), flush=True)
    require(
        not failed,
        f"These checks failed: {', '.join(failed)}. Do not start a long job here. Mend the cause, "
        "or paste the lines above into a bug report.",
    )


def main(argv: Sequence[str] | None = None) -> int:
    return COMMAND.run(_selftest, argv)
