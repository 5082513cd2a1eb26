"""Implements D-MPC (Zhou et al., arXiv:2410.05364), which diffuses plans and where they lead."""

import dataclasses
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from itpo_jax.core.denoising import embed_time, signal_levels
from itpo_jax.core.fit import FitConfig, FitState, Weights, fitter
from itpo_jax.core.info import Info
from itpo_jax.core.nets import Standardizer, run
from itpo_jax.core.sequence_nets import FlatSequence, Transformer
from itpo_jax.core.sequences import masked_mean, returns_to_go
from itpo_jax.core.settings import setting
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

_T, _TIME_FEATURES = 100, 16
_SIGNAL = signal_levels(_T, "cosine").astype(np.float32)
_BOUNDS = {"actions": 1.0, "states": 8.0}  # of a clean sample; states are standardised


@dataclasses.dataclass(frozen=True, kw_only=True)
class DmpcConfig(FitConfig):
    steps: int = 2_000_000
    width: int = 256
    depth: int = setting(5, "layers of each denoiser", low=1)
    batch_size: int = 256
    learning_rate: float = 1e-4
    schedule: str = "cosine"
    clip_norm: float = 5.0
    ema: float = 0.99
    value_depth: int = setting(10, "layers of the value", low=1)
    network: str = setting("transformer", "of all three", choices=("transformer", "mlp"))
    target: str = setting("noise", "what the denoisers regress", choices=("noise", "state"))
    horizon: int = setting(32, "steps of a plan", low=1)
    discount: float = setting(0.99, "of the returns that the value regresses", high=1)
    fall_cost: float = setting(100.0, "taken from them where an episode ends early")


def _net(config: DmpcConfig, name: str, outputs: int) -> nn.Module:
    kind = Transformer if config.network == "transformer" else FlatSequence
    return kind(outputs, config.width, config.value_depth if name == "value" else config.depth)


def _denoiser_inputs(x: Array, given: Array, s: Array, level: Array) -> tuple[Array, Array]:
    time = embed_time(level / _T, _TIME_FEATURES, _T / 2)
    return jnp.concatenate([x, given], -1), jnp.concatenate([s, time])


def _denoise(config: DmpcConfig, params: Any, name: str, x: Array, *rest: Array) -> Array:
    return run(_net(config, name, x.shape[-1]), params[name], *_denoiser_inputs(x, *rest))


def _value(config: DmpcConfig, params: Any, s: Array, actions: Array, states: Array) -> Array:
    steps = jnp.concatenate([states, actions], -1)
    return run(_net(config, "value", 1), params["value"], steps, s).mean()


def sample(
    config: DmpcConfig, params: Any, name: str, s: Array, given: Array, noise: Array, steps: int
) -> Array:
    """Runs DDIM from `noise` [F, D], for the actions or, given those, for the states."""
    levels = np.linspace(_T, 0, steps + 1).round().astype(int)

    def step(x: Array, at: Any) -> tuple[Array, None]:
        level, now, then = at
        clean = _denoise(config, params, name, x, given, s, level)
        if config.target == "noise":
            clean = (x - jnp.sqrt(1 - now) * clean) / jnp.sqrt(now)
        clean = clean.clip(-_BOUNDS[name], _BOUNDS[name])
        rest = (x - jnp.sqrt(now) * clean) / jnp.sqrt(1 - now)
        return jnp.sqrt(then) * clean + jnp.sqrt(1 - then) * rest, None

    return jax.lax.scan(step, noise, (levels[:-1], _SIGNAL[levels[:-1]], _SIGNAL[levels[1:]]))[0]


def loss(config: DmpcConfig, weights: Weights, batch: Batch, key: Key) -> tuple[Array, Metrics]:
    """Returns the loss.

    A window that fails stays there, and one that times out counts up to the cut.
    """
    assert batch.valid is not None
    assert batch.returns is not None
    s, actions = weights.states.encode(batch.observations[:, 0]), batch.actions
    states = weights.states.encode(batch.next_observations)
    known = jnp.maximum(batch.valid, 1 - batch.continues)

    def denoising(name: str, clean: Array, given: Array, key: Key) -> Array:
        level_key, noise_key = jax.random.split(key)
        level = jax.random.randint(level_key, (len(batch),), 1, _T + 1)
        noise = jax.random.normal(noise_key, clean.shape)
        signal = jnp.asarray(_SIGNAL)[level, None, None]
        noisy = jnp.sqrt(signal) * clean + jnp.sqrt(1 - signal) * noise
        out = jax.vmap(lambda *x: _denoise(config, weights.params, name, *x))(
            noisy, given, s, level
        )
        miss = out - (noise if config.target == "noise" else clean)
        return masked_mean(jnp.square(miss), known[..., None])

    values = jax.vmap(lambda *x: _value(config, weights.params, *x))(s, actions, states)
    miss, keys = values - weights.targets.encode(batch.returns[:, 0]), jax.random.split(key)
    found = {
        "proposal_loss": denoising("actions", actions, actions[..., :0], keys[0]),
        "model_loss": denoising("states", states, actions, keys[1]),
        "value_loss": masked_mean(jnp.square(miss), known[:, -1]),
    }
    return jnp.stack(list(found.values())).sum(), found


def learner(config: DmpcConfig) -> Learner[FitState]:
    def init(key: Key, rows: Batch) -> Weights:
        keys, s, level = jax.random.split(key, 3), rows.observations[0], jnp.ones(())
        states, actions = (jnp.tile(x, (config.horizon, 1)) for x in (s, rows.actions[0]))
        params = {
            name: _net(config, name, x.shape[-1]).init(each, *_denoiser_inputs(x, given, s, level))
            for name, x, given, each in (
                ("actions", actions, actions[:, :0], keys[0]),
                ("states", states, actions, keys[1]),
            )
        }
        params["value"] = _net(config, "value", 1).init(keys[2], jnp.hstack([states, actions]), s)
        assert rows.returns is not None
        returns = Standardizer.fit(rows.returns)
        return Weights(params, Standardizer.for_inputs(rows.observations), returns)

    fitted = fitter(config, init, lambda weights, batch, key: loss(config, weights, batch, key))
    return dataclasses.replace(fitted, window=config.horizon)


@dataclasses.dataclass(frozen=True, kw_only=True)
class DmpcSettings(PlannerSettings):
    M: int = 64
    action_steps: int = setting(32, "denoising steps of D-MPC's plans", low=1, high=_T)
    state_steps: int = setting(10, "denoising steps of their states", low=1, high=_T)


def _build(c: DmpcSettings, problem: Problem) -> Planner:
    assert problem.learned
    config, weights = problem.learned

    def step(key: Key, observation: Array) -> tuple[Key, Array, Info]:
        key, noise_key = jax.random.split(key)
        s, params = weights.states.encode(observation), weights.params
        noise = jax.random.normal(noise_key, (c.M, config.horizon, problem.action_size + len(s)))
        s, noise = per_device(key, (s, noise))

        def candidate(noise: Array) -> tuple[Array, Array]:
            first, second = jnp.split(noise, [problem.action_size], -1)
            actions = sample(config, params, "actions", s, first[:, :0], first, c.action_steps)
            states = sample(config, params, "states", s, actions, second, c.state_steps)
            return actions[0], weights.targets.decode(_value(config, params, s, actions, states))

        firsts, values = jax.vmap(candidate)(noise)
        best, base_action = (
            ranked(values).argmax(),
            problem.model.policy(problem.params, observation),
        )
        return key, *settle(firsts[best], base_action, values[best], 0.0)

    return Planner(lambda key: key, step)


LEARNED = Learned(
    config=DmpcConfig(),
    published=lambda facts: (
        {"discount": 0.997}
        if facts.task.startswith("hopper")
        else {"fall_cost": 0.0}
        if facts.antmaze
        else {}
    ),
    small={
        **{"network": "mlp", "target": "state", "horizon": 8},
        **{"width": 256, "depth": 2, "value_depth": 2, "batch_size": 128},
    },
    learner=learner,
    prepare=lambda c, rows: rows.replace(returns=returns_to_go(rows, c.discount, c.fall_cost)),
    decides=lambda config: {"H": config.horizon},
)
SPEC = PlannerSpec(settings=DmpcSettings(), build=_build, learns=LEARNED)
