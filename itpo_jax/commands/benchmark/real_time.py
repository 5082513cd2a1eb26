"""Times the default controller in a paced loop, and finds where its step's time goes."""

import gc
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from itpo_jax.commands.benchmark.subjects import USUAL_STEP, Bench, actor, first_observation
from itpo_jax.commands.benchmark.timing import interleave, per_call
from itpo_jax.control.controller import load_controller, programs_of
from itpo_jax.control.defaults import control_settings
from itpo_jax.control.model import Trained, WithValue
from itpo_jax.core.types import Array
from itpo_jax.deploy.controller import Controller
from itpo_jax.envs.bodies import BODIES
from itpo_jax.planning.itpo import ItpoSettings
from itpo_jax.planning.trust_region import MAX_RADIUS
from itpo_jax.run.record import Run

_PERIODS = (8.0, 2.5)  # ms: Hopper's, and a 400 Hz robot's
_STEPS, _CALLS = 500, 200


def paced(
    run: Run,
    controller: Controller,
    period: float,
    steps: int,
    after: Callable[[], object] = lambda: None,
) -> np.ndarray:
    """Returns the ms of each `act`. The loop sleeps until the next tick, so the caches go cold."""
    ms, ended = np.zeros(steps), True
    with run.task.make() as env:
        for index in range(steps):
            if ended:
                observation, _ = env.reset(seed=index)
                controller.reset(seed=index)
                time.sleep(period / 1000)
            clock = time.perf_counter()
            action = controller.act(observation)
            ms[index] = 1000 * (time.perf_counter() - clock)
            observation, _, failed, cut, _ = env.step(action)
            ended = failed or cut
            after()
            time.sleep(max(clock + period / 1000 - time.perf_counter(), 0))
    return ms


def percentiles(ms: np.ndarray, period: float) -> dict[str, float]:
    found = dict(
        zip(("p50", "p99", "worst"), np.percentile(ms, [50, 99, 100]).tolist(), strict=True)
    )
    return found | {"late": int((ms > period).sum()), "steps": ms.size}


def latency(bench: Bench) -> dict[str, Any]:
    """Times every `act` of a control loop that keeps each task's own control period."""
    found = {}
    for body in list(BODIES)[: 1 if bench.quick else None]:
        run = bench.small_run(body)
        with run.task.make() as env:
            period = 1000 * env.get_wrapper_attr("dt")
        ms = paced(run, load_controller(run.path, leash=MAX_RADIUS), period, bench.scaled(3000))
        found[body] = {"period": period, **percentiles(ms, period)}
    return found


def answer(bench: Bench) -> dict[str, Any]:
    """Times an action's wait: for the whole step, or with `act_first` for the policy alone."""
    run, found, collections = bench.small_run("hopper"), {}, list[str]()
    controllers = {
        name: load_controller(run.path, leash=MAX_RADIUS, act_first=name == "first")
        for name in ("whole", "first")
    }
    gc.callbacks.append(count := lambda phase, _: collections.append(phase))
    for period in _PERIODS:
        taken: dict[str, list[np.ndarray]] = {name: [] for name in controllers}
        skipped = controllers["first"].late_updates
        for _ in range(bench.rounds):
            for name, controller in controllers.items():
                taken[name].append(paced(run, controller, period, bench.scaled(_STEPS)))
        found[f"{period:g}"] = {
            name: percentiles(np.array(ms), period) for name, ms in taken.items()
        }
        found[f"{period:g}"]["first"]["skipped"] = controllers["first"].late_updates - skipped
    gc.callbacks.remove(count)
    return {"periods": found, "collections": collections.count("start")}


def needed_flops(trained: Trained, H: int, M: int) -> int:
    """Returns the matmul FLOPs of the imagined networks forward and back, and of the real step."""

    def size(tree: Any) -> int:
        return sum(x.size for x in jax.tree.leaves(tree) if x.ndim == 2)

    assert trained.ensemble and trained.value
    policy, members = size(trained.agent.actor), size(trained.ensemble.members)
    world = members + size(trained.sampler.params) + size(trained.value.params)
    # Two policies act at each imagined state, and the adapted one has a gradient too.
    planning = M * (2 * H * world + 5 * (H + 1) * policy) + 2 * policy
    # The filter runs the ensemble three times, and once more for each action's slope.
    return 2 * (planning + (3 + trained.ensemble.structure.actions) * members)


def small_matmuls(rows: int, width: int, layers: int, flops: int) -> Callable[[], Array]:
    rng = np.random.default_rng(0)
    kernels = [np.linalg.qr(rng.normal(size=(width, width)))[0] for _ in range(layers)]
    inputs = jax.device_put(jax.tree.map(np.float32, (rng.normal(size=(rows, width)), kernels)))

    @jax.jit
    def chain(x: Array, kernels: list[Array]) -> Any:
        def once(_: int, x: Array) -> Array:
            for kernel in kernels:
                x = jnp.dot(x, kernel)
            return x

        return jax.lax.fori_loop(0, round(flops / (2 * rows * layers * width**2)), once, x)

    return lambda: chain(*inputs)


def anatomy(bench: Bench) -> dict[str, Any]:
    """Times the step against its compiled program, and against bare products of as many FLOPs."""
    run, default, calls = bench.small_run("hopper"), ItpoSettings(), bench.scaled(_CALLS)
    flops = needed_flops(trained := WithValue.load(run, "meanflow"), default.H, default.M)
    programs, s = (
        programs_of(run, control_settings(run, USUAL_STEP)),
        first_observation(run),
    )
    s = np.concatenate([s, np.zeros(run.spaces.action_size + 1)], dtype=np.float32)
    state = programs.start(programs.weights, np.int32(0), np.False_)
    width = run.settings.stages["value"].width  # type: ignore[attr-defined]
    layers = max(sum(x.shape == (width, width) for x in jax.tree.leaves(trained.ensemble)), 1)
    times = interleave(
        {
            "act": actor(run, calls, **USUAL_STEP),
            "program": lambda: [
                programs.step(programs.weights, state, s)[0].block_until_ready().size
                for _ in range(calls)
            ],
            "short": actor(run, calls, **USUAL_STEP, H=1),
            "products": small_matmuls(default.M, width, layers, calls * flops),
        },
        2 * bench.rounds,
    )
    return {"flops": flops, "times": {name: per_call(each, calls) for name, each in times.items()}}
