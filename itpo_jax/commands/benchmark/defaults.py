"""Measures the default controller's throughput, and how soon it starts."""

import functools
import tempfile
import time
from typing import Any

from itpo_jax.commands.benchmark.subjects import USUAL_STEP, Bench, actor
from itpo_jax.commands.benchmark.timing import interleave, per_call, run_eval, spread
from itpo_jax.control.bound import bind
from itpo_jax.control.defaults import control_settings
from itpo_jax.evaluation.episodes import play
from itpo_jax.planning import LEARNED
from itpo_jax.planning.itpo import ItpoSettings
from itpo_jax.planning.trust_region import MAX_RADIUS
from itpo_jax.run.record import Run
from itpo_jax.world import SAMPLERS

_CALLS = 100


def particles(bench: Bench) -> dict[str, Any]:
    """Times the default step against M, and against Algorithm 1 at its own H and M."""
    run, default = bench.small_run("hopper"), ItpoSettings()
    settings: dict[str, Any] = {f"M={M}": {**USUAL_STEP, "M": M} for M in (1, 4, 10, 40)}
    settings["unguarded"] = {"update": "paper", "H": default.H, "M": default.M}
    return _per_action(run, settings, 2 * bench.rounds)


def planners(bench: Bench) -> dict[str, Any]:
    """Times a step of each planner, at the sizes of sweeps/ours/planners.toml."""
    run = bench.small_run("hopper")
    settings: dict[str, dict[str, Any]] = {
        "base policy": {"leash": 0.0},
        "itpo": USUAL_STEP,
        "grad_mpc": {"planner": "grad_mpc"},
        "shooting": {"planner": "shooting"},
        "mppi": {"planner": "mppi", "M": 64, "E": 3},
    }
    return _per_action(run, settings, bench.rounds)


def systems(bench: Bench) -> dict[str, Any]:
    """Times the default step at H = 10 with each sampler, and the other systems' planners."""
    settings: dict[str, dict[str, Any]] = {
        name: {"sampler": name, "H": 10, **USUAL_STEP} for name in SAMPLERS
    }
    settings |= {name: {"planner": name} for name in LEARNED}
    return _per_action(bench.whole_run(), settings, bench.rounds)


def _per_action(run: Run, settings: dict[str, dict[str, Any]], rounds: int) -> dict[str, Any]:
    times = interleave(
        {name: actor(run, _CALLS, **each) for name, each in settings.items()}, rounds
    )
    return {name: per_call(each, _CALLS) for name, each in times.items()}


def episodes(bench: Bench) -> dict[str, Any]:
    """Times a step of the evaluator, simulator included, once its episodes are under way."""
    run, length = bench.small_run("halfcheetah"), bench.scaled(100)
    planner = bind(run, control_settings(run, USUAL_STEP)).adapted
    make_env = functools.partial(run.task.make, max_episode_steps=length)
    seconds: dict[int, list[float]] = {1: [], 16: []}
    for _ in range(bench.rounds):
        for slots, each in seconds.items():
            clocks: list[float] = []

            def tick(_: int, clocks: list[float] = clocks) -> None:
                clocks.append(time.perf_counter())

            list(play([planner], make_env, run.spaces, [range(slots)], slots, tick))
            each.append((clocks[-1] - clocks[0]) / (len(clocks) - 1) / slots)
    return {str(slots): spread(each) for slots, each in seconds.items()}


def start(bench: Bench) -> dict[str, Any]:
    """Times `itpo eval` from its launch to its first action, with an empty cache and then again."""
    flags = [f"--run_dir={bench.small_run('hopper').path}", f"--leash={MAX_RADIUS}"]
    seconds: dict[str, list[float]] = {"first": [], "second": []}
    for _ in range(min(bench.rounds, 3)):
        with tempfile.TemporaryDirectory() as cache:
            for each in seconds.values():
                each.append(run_eval(flags, cache)[0])
    return {name: spread(each) for name, each in seconds.items()}
