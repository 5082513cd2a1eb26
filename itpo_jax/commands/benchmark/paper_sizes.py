"""Times Algorithm 1 with the paper's networks and thousands of particles."""

import contextlib
import functools
import tempfile
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from itpo_jax.commands.benchmark import baseline
from itpo_jax.commands.benchmark.pytorch import in_torch
from itpo_jax.commands.benchmark.subjects import USUAL_STEP, Bench, actor, first_observation
from itpo_jax.commands.benchmark.timing import interleave, per_call, run_eval
from itpo_jax.control.defaults import control_settings
from itpo_jax.control.model import Trained, WithCritic
from itpo_jax.core.devices import on_accelerator
from itpo_jax.core.types import Array
from itpo_jax.envs.bodies import BODIES
from itpo_jax.planning.gradient import return_and_gradient
from itpo_jax.planning.rollout import draw_noise
from itpo_jax.run.record import Run

H, K, M, ETA = 5, 10, 4096, 5e-6
PAPER: dict[str, Any] = {"update": "paper", "sampler": "diffusion", "H": H, "K": K, "eta": ETA}
_CALLS = 100


def needed_flops(trained: Trained, H: int, K: int, M: int) -> int:
    """Returns a step's matmul FLOPs, for two passes through frozen networks and three through π."""

    def size(tree: Any) -> int:
        return sum(x.size for x in jax.tree.leaves(tree) if x.ndim == 2)

    assert trained.reward
    net: Any = trained.sampler.params["params"]
    transition = K * size([net["noisy"], net["rest"]]) + size(net["condition"])
    frozen = H * (transition + size(trained.reward.params)) + size(trained.agent.critic)
    return 2 * M * (2 * frozen + 3 * H * size(trained.agent.actor))


def _matmuls(rows: int, total_rows: int, dtype: Any) -> Callable[[], Array]:
    rng = np.random.default_rng(0)
    x = jnp.asarray(rng.normal(size=(rows, 512)), dtype)
    w = jnp.asarray(np.linalg.qr(rng.normal(size=(512, 512)))[0], dtype)  # no overflow

    @jax.jit
    def chain(x: Array, w: Array) -> Array:
        def once(_: int, x: Array) -> Array:
            return jnp.dot(x, w, preferred_element_type=jnp.float32).astype(dtype)

        return jnp.asarray(jax.lax.fori_loop(0, total_rows // rows, once, x))

    return lambda: chain(x, w)


def tuned_gradient(run: Run, trained: Trained, s: Array, noise: Array, **settings: Any) -> Any:
    control = control_settings(run, PAPER | settings)
    model = trained.model(run, control)
    return return_and_gradient(model, trained.agent.actor, s, noise, chunk=control.planning.chunk)[
        1
    ]


def _cosines(run: Run, trained: Trained, noise: Array) -> list[float]:
    """Compares bfloat16's gradient with float32's, along one of the base policy's episodes."""
    gradients = [
        jax.jit(functools.partial(tuned_gradient, run, precision=name))
        for name in ("default", "bfloat16")
    ]
    found: list[float] = []
    with run.task.make() as env:
        s, ended = env.reset(seed=0)[0], False
        while not ended and len(found) < 10:
            a, b = (ravel_pytree(f(trained, np.float32(s), noise))[0] for f in gradients)
            found.append(float(a @ b / jnp.linalg.norm(a) / jnp.linalg.norm(b)))
            for _ in range(10):
                s, _, fell, *_ = env.step(np.asarray(baseline.policy(trained.agent.actor, s)))
                ended |= fell
    return found


def step(bench: Bench) -> dict[str, Any]:
    run, particles = bench.paper_run(), bench.scaled(M)
    trained, s = jax.device_put(WithCritic.load(run, "diffusion")), first_observation(run)
    model = trained.model(run, control_settings(run, PAPER))
    # The noise of a controller's first step.
    noise = draw_noise(model, jax.random.split(jax.random.key(0))[1], s, H=H, M=particles)
    plain = jax.jit(functools.partial(baseline.step, run.settings, K, ETA))
    total_rows = 4096 * bench.scaled(5000 if on_accelerator() else 50)
    limits = {
        f"matmul {dtype} {rows}": _matmuls(rows, total_rows, jnp.dtype(dtype))
        for dtype in ("float32", "bfloat16")
        for rows in (512, 4096)
    }
    contenders = {
        "baseline": lambda: plain(trained.agent.actor, trained, s, noise),
        "float32": actor(run, **PAPER, M=particles),
        "bfloat16": actor(run, **PAPER, M=particles, precision="bfloat16"),
    }
    if not on_accelerator():  # where the default has the small networks
        contenders["default"] = actor(bench.small_run("hopper"), _CALLS, **USUAL_STEP)
    with contextlib.ExitStack() as stack:
        torch = None
        if bench.torch:
            ours = ravel_pytree(jax.jit(functools.partial(tuned_gradient, run))(trained, s, noise))
            torch = stack.enter_context(in_torch(bench.torch, run, trained, K, s, noise, ours[0]))
            contenders |= torch.steps
        times = interleave(contenders | limits, bench.rounds)
    if "default" in times:
        times["default"] = per_call(times["default"], _CALLS)
    rates = {name: 2 * total_rows * 512**2 / times.pop(name)["ms"] / 1e6 for name in limits}
    return {
        "M": particles,
        "times": times,
        "torch": torch and {"version": torch.version, "error": torch.error},
        "gflop": needed_flops(trained, H, K, particles) / 1e9,
        "matmul_gflops": {
            dtype: max(rate for name, rate in rates.items() if f" {dtype} " in name)
            for dtype in ("float32", "bfloat16")
        },
        "cosines": _cosines(run, trained, noise[:256]),
    }


def memory(bench: Bench) -> dict[str, Any]:
    settings = PAPER | {"run_dir": bench.paper_run().path, "H": 10, "M": bench.scaled(8192)}
    with tempfile.TemporaryDirectory() as cache:
        _, peak = run_eval([f"--{name}={value}" for name, value in settings.items()], cache)
    return {"M": settings["M"], "gigabytes": peak / 1e9}


def scaling(bench: Bench) -> dict[str, Any]:
    """Measures the paper's tables of step time against H and K, and the same against M."""
    run = bench.paper_run()
    changes = [("H", 1), ("H", 2), ("K", 1), ("K", 5)]
    changes += [("M", bench.scaled(count)) for count in (512, M, 10 * M)]
    contenders = {
        f"{name}={value}": actor(run, **PAPER | {"M": bench.scaled(M), name: value})
        for name, value in changes
    }
    base = actor(bench.paper_run(guarded=True), _CALLS, leash=0.0)
    times = interleave(contenders | {"base": base}, min(bench.rounds, 2))
    return times | {"base": per_call(times["base"], _CALLS)}


def samplers(bench: Bench) -> dict[str, Any]:
    """Times one transition for 2,048 particles, forward and with its gradient."""
    bodies = ["hopper"] if bench.quick else sorted(BODIES)
    return {f"{body} {k}": v for body in bodies for k, v in _samplers(bench, body).items()}


def _samplers(bench: Bench, body: str) -> dict[str, Any]:
    run = bench.paper_run(body)
    s = np.tile(first_observation(run), (bench.scaled(2048), 1))
    a = np.zeros((len(s), run.spaces.action_size), np.float32)

    def both(sampler: str, K: int | None) -> dict[str, Callable[[], object]]:
        control = control_settings(run, {"sampler": sampler, "K": K, "update": "paper"})
        trained = jax.device_put(WithCritic.load(run, sampler))
        noise = draw_noise(trained.model(run, control), jax.random.key(0), s[0], H=1, M=len(s))

        def forward(trained: Trained, s: Array, a: Array, noise: Array) -> Any:
            return jax.vmap(trained.model(run, control).dynamics)(s, a, noise[:, 0]).sum()

        programs: dict[str, Any] = {
            "forward": forward,
            "gradient": jax.value_and_grad(forward, (1, 2)),
        }
        name = "meanflow" if sampler == "meanflow" else f"K={K}"
        return {
            f"{name} {kind}": functools.partial(jax.jit(program), trained, s, a, noise)
            for kind, program in programs.items()
        }

    contenders = both("meanflow", None)
    for steps in (10, 20, 30, 40, 50)[: 1 if bench.quick else None]:
        contenders |= both("diffusion", steps)
    # Without a rest, a short call that follows a large gradient takes up to four times as long.
    return interleave(contenders, bench.rounds, rest=0.0 if bench.quick else 0.4)
