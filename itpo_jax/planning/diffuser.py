"""Implements Diffuser (Janner et al., arXiv:2205.09991), which denoises whole plans toward value.

A plan is a window [F, A + S] of standardised actions and states. Its first state is the observed.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from itpo_jax.core.denoising import signal_levels
from itpo_jax.core.errors import require
from itpo_jax.core.fit import FitConfig, FitState, Weights, fitter
from itpo_jax.core.info import Info
from itpo_jax.core.nets import Standardizer, run
from itpo_jax.core.recipe import DatasetFacts
from itpo_jax.core.sequences import masked_mean, returns_to_go
from itpo_jax.core.settings import Changes, setting
from itpo_jax.core.temporal_nets import GROUPS, UNet, WindowValue
from itpo_jax.core.types import Array, Batch, Key, Learner, Metrics
from itpo_jax.planning.open_loop import ranked, settle
from itpo_jax.planning.planner import (
    Learned,
    Planner,
    PlannerSettings,
    PlannerSpec,
    Problem,
    per_device,
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class DiffuserConfig(FitConfig):
    """The defaults are the authors'."""

    steps: int = 1_000_000
    width: int = setting(32, "channels of the first level", low=GROUPS)
    depth: int = setting(4, "levels, each half as long and twice as wide", low=1)
    batch_size: int = 64
    learning_rate: float = 2e-4
    clip_norm: float = 1e6  # which is none
    ema: float = 0.9995  # theirs is 0.995 at every tenth update
    widening: int = setting(1, "further factor on the denoiser's deeper levels", low=1)
    attention: bool = setting(False, "linear attention at each level")
    horizon: int = setting(32, "steps of a plan", low=1)
    levels: int = setting(20, "of noise", low=1)
    action_weight: float = setting(10.0, "of the first action in the loss")
    discount: float = setting(0.997, "of the returns that the value regresses", high=1)
    fall_cost: float = setting(100.0, "taken from them where an episode ends early")

    def check(self) -> None:
        require(
            self.width % GROUPS == 0 and self.horizon % 2 ** (self.depth - 1) == 0,
            f"diffuser.width must be a multiple of {GROUPS}, and diffuser.horizon one of "
            f"{2 ** (self.depth - 1)} for {self.depth} levels.",
        )

    def nets(self) -> tuple[UNet, WindowValue]:
        widths = [self.width * 2**level for level in range(self.depth)]
        wider = (self.width, *(self.widening * each for each in widths[1:]))
        return UNet(wider, self.attention), WindowValue(tuple(widths))


def _from(s: Array, plan: Array) -> Array:
    return plan.at[0, -len(s) :].set(s)


def denoised(config: DiffuserConfig, weights: Weights, plan: Array, level: Array) -> Array:
    return run(config.nets()[0], weights.params["denoiser"], plan, level)


def value_of(config: DiffuserConfig, weights: Weights, plan: Array, level: Array) -> Array:
    scaled = run(config.nets()[1], weights.params["value"], plan, level)
    return weights.targets.decode(scaled)


def loss(config: DiffuserConfig, weights: Weights, batch: Batch, key: Key) -> tuple[Array, Metrics]:
    """Returns the squared errors of the clean plan and of its return, from a noisy plan.

    After an episode's end, a plan holds zeros.
    """
    assert batch.valid is not None and batch.returns is not None
    A, (level_key, noise_key) = batch.actions.shape[-1], jax.random.split(key)
    steps = jnp.concatenate([batch.actions, batch.observations], -1)
    clean = weights.states.encode(steps) * batch.valid[..., None]
    level = jax.random.randint(level_key, (len(batch),), 1, config.levels + 1)
    signal = jnp.asarray(signal_levels(config.levels, "cosine"))[level, None, None]
    noise = jax.random.normal(noise_key, clean.shape)
    s = clean[:, 0, A:]
    noisy = jax.vmap(_from)(s, jnp.sqrt(signal) * clean + jnp.sqrt(1 - signal) * noise)
    plans = jax.vmap(_from)(s, jax.vmap(lambda *x: denoised(config, weights, *x))(noisy, level))
    worth = jnp.ones(clean.shape[1:]).at[0, :A].set(config.action_weight)
    known = jnp.maximum(batch.valid, 1 - batch.continues)[..., None]  # not after a time-out
    values = jax.vmap(lambda *x: value_of(config, weights, *x))(noisy, level)
    found = {
        "plan_loss": masked_mean(worth * jnp.square(plans - clean), known),
        "value_loss": jnp.square((values - batch.returns[:, 0]) / weights.targets.std).mean(),
    }
    return found["plan_loss"] + found["value_loss"], found


def learner(config: DiffuserConfig) -> Learner[FitState]:
    def init(key: Key, rows: Batch) -> Weights:
        assert rows.returns is not None
        steps = jnp.hstack([rows.actions, rows.observations])
        example = jnp.zeros((config.horizon, steps.shape[1])), jnp.ones(())
        nets = zip(("denoiser", "value"), config.nets(), jax.random.split(key), strict=True)
        params = {name: net.init(each, *example) for name, net, each in nets}
        columns, A = Standardizer.for_inputs(steps), rows.actions.shape[1]
        # An action is decoded too, so one that never changes must not be muted.
        columns = columns.replace(std=columns.std.at[:A].set(Standardizer.fit(rows.actions).std))
        return Weights(params, columns, Standardizer.fit(rows.returns))

    fitted = fitter(config, init, lambda weights, batch, key: loss(config, weights, batch, key))
    return dataclasses.replace(fitted, window=config.horizon)


@dataclasses.dataclass(frozen=True, kw_only=True)
class DiffuserSettings(PlannerSettings):
    M: int = 64
    guidance: float = setting(0.1, "factor on the value's gradient, in Diffuser", traced=True)
    guide_steps: int = setting(2, "such steps before each denoising step")
    unguided: int = setting(2, "last denoising steps with no guidance")


def reverse_steps(levels: int) -> tuple[np.ndarray, ...]:
    """Returns each level t, from the noisiest, with the terms of q(x_{t-1} | x_t, x_0).

    Those are the mean's factors on x_0 and on x_t, and the variance (Ho et al., 2020, eq. 7).
    """
    signal = signal_levels(levels, "cosine")
    now, then = signal[:0:-1], signal[-2::-1]
    beta = 1 - now / then
    terms = np.sqrt(then) * beta, np.sqrt(1 - beta) * (1 - then), beta * (1 - then)
    return np.arange(levels, 0, -1), *((x / (1 - now)).astype(np.float32) for x in terms)


def sample(
    config: DiffuserConfig, c: DiffuserSettings, weights: Weights, s: Array, noise: Array
) -> Array:
    """Returns one plan from the standardised state, given [levels + 1, F, A + S] noise."""

    def step(plan: Array, at: Any) -> tuple[Array, None]:
        level, on_clean, on_noisy, variance, noise = at

        def guide(_: Array, plan: Array) -> Array:
            slope = jax.grad(lambda x: value_of(config, weights, x, level))(plan)
            return _from(s, plan + c.guidance * variance * slope)

        if c.guide_steps:
            plan = jax.lax.fori_loop(0, c.guide_steps * (level > c.unguided), guide, plan)
        mean = on_clean * denoised(config, weights, plan, level) + on_noisy * plan
        return _from(s, mean + jnp.sqrt(variance) * noise), None

    return jax.lax.scan(step, _from(s, noise[0]), (*reverse_steps(config.levels), noise[1:]))[0]


def _build(c: DiffuserSettings, problem: Problem) -> Planner:
    assert problem.learned
    (config, weights), A = problem.learned, problem.action_size

    def step(key: Key, observation: Array) -> tuple[Key, Array, Info]:
        key, noise_key = jax.random.split(key)
        s = weights.states.encode(jnp.pad(observation, (A, 0)))[A:]
        noise = jax.random.normal(noise_key, (c.M, config.levels + 1, config.horizon, A + len(s)))
        s, noise = per_device(key, (s, noise))
        plans = jax.vmap(lambda each: sample(config, c, weights, s, each))(noise)
        values = jax.vmap(lambda plan: value_of(config, weights, plan, jnp.ones(())))(plans)
        best = ranked(values).argmax()
        action = weights.states.decode(plans[best, 0])[:A].clip(-1, 1)
        base_action = problem.model.policy(problem.params, observation)
        return key, *settle(action, base_action, values[best], 0.0)

    return Planner(lambda key: key, step)


def _published(facts: DatasetFacts) -> Changes:
    if facts.task.startswith("halfcheetah"):
        return {"horizon": 4, "depth": 3, "widening": 2, "attention": True}
    return {"fall_cost": 0.0} if facts.sparse else {}


def _guides(preset: str, facts: DatasetFacts) -> Changes:
    """Returns the authors' guidance for a task, or what a CPU can afford."""
    if preset != "paper":
        return {"M": 8, "guide_steps": 1}
    if facts.task.startswith("halfcheetah"):
        return {"guidance": 1e-3, "unguided": 4}
    return {"guidance": 1e-4, "unguided": 4} if facts.task == "hopper-medium-expert-v2" else {}


LEARNED = Learned(
    config=DiffuserConfig(),
    published=_published,
    small={
        **{"steps": 8_000, "width": 32, "depth": 2, "widening": 1, "attention": False},
        **{"horizon": 2, "levels": 5, "batch_size": 64, "clip_norm": 1.0, "discount": 0.99},
    },
    learner=learner,
    prepare=lambda c, rows: rows.replace(returns=returns_to_go(rows, c.discount, c.fall_cost)),
    decides=lambda config: {"H": config.horizon},
)
SPEC = PlannerSpec(settings=DiffuserSettings(), build=_build, learns=LEARNED, sized=_guides)
