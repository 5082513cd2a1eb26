"""Implements model-predictive path integral control, as TD-MPC2 does it."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
from flax import struct

from itpo_jax.core.info import Info
from itpo_jax.core.settings import setting
from itpo_jax.core.types import Array, Key, Params
from itpo_jax.planning.open_loop import plan_return, policy_plan, ranked, settle
from itpo_jax.planning.planner import (
    Planner,
    PlannerSettings,
    PlannerSpec,
    Problem,
    per_device,
    require_sizes,
)
from itpo_jax.planning.rollout import Model, draw_noise

_LEAST_SPREAD = 0.05


class MppiState(struct.PyTreeNode):
    mean: Array  # [max(H, 1), A] where the next search starts
    key: Key


def mppi(
    model: Model,
    params: Params,
    *,
    action_size: int,
    H: int = 3,
    E: int = 6,
    M: int = 512,
    spread: float | Array = 2.0,
    temperature: float | Array = 0.5,
    bound: float = 1.0,
) -> Planner:
    """Returns TD-MPC2's planner (Hansen et al., 2024), which refits E times to M plans.

    An eighth of the plans are elites, and 24 in 512 come from the policy. `spread` is the search's
    first and largest standard deviation; `temperature` multiplies the returns.
    """
    require_sizes(H, E, M)
    shape, elites, guided = (max(H, 1), action_size), max(M // 8, 1), max(24 * M // 512, 1)

    def step(state: MppiState, s: Array) -> tuple[MppiState, Array, Info]:
        chex.assert_rank(s, 1)
        key, noise_key, action_key, search_key, choice_key = jax.random.split(state.key, 5)
        s, start = per_device(key, (s, [state.mean, jnp.full(shape, spread, state.mean.dtype)]))
        noise = draw_noise(model, noise_key, s, H=H, M=1)[0]
        # TD-MPC2 samples its stochastic policy. Ours is deterministic, so it gets a little noise.
        action_noise = _LEAST_SPREAD * jax.random.normal(action_key, (guided, *shape)).at[0].set(0)
        own, own_returns = jax.vmap(lambda n: policy_plan(model, params, s, noise, bound, n))(
            action_noise
        )

        def refit(now: list[Array], key: Key) -> tuple[list[Array], tuple[Array, Array]]:
            mean, std = now
            drawn = (mean + std * jax.random.normal(key, (M - guided, *shape))).clip(-bound, bound)
            returns = jax.vmap(lambda plan: plan_return(model, params, s, noise, plan))(drawn)
            top, chosen = jax.lax.top_k(ranked(jnp.concatenate([own_returns, returns])), elites)
            plans = jnp.concatenate([own, drawn])[chosen]
            weights = jax.nn.softmax(temperature * top)
            mean = jnp.tensordot(weights, plans, 1)
            std = jnp.sqrt(jnp.tensordot(weights, jnp.square(plans - mean), 1))
            return [mean, std.clip(_LEAST_SPREAD, spread)], (plans[:, 0], top)

        (mean, _), (firsts, tops) = jax.lax.scan(refit, start, jax.random.split(search_key, E))
        pick = jax.random.categorical(choice_key, temperature * tops[-1])
        shifted = jnp.nan_to_num(jnp.pad(mean[1:], ((0, 1), (0, 0))))
        settled = settle(firsts[-1, pick], model.policy(params, s), tops[-1, pick], 0.0)
        return MppiState(shifted, key), *settled

    return Planner(lambda key: MppiState(jnp.zeros(shape), key), step)


@dataclasses.dataclass(frozen=True, kw_only=True)
class MppiSettings(PlannerSettings):
    H: int = 3
    M: int = 512
    E: int = setting(6, "updates before each action", low=1)
    spread: float = setting(2.0, "standard deviation of the actions that are tried", traced=True)
    temperature: float = setting(0.5, "factor on the returns in the plans' weights", traced=True)


def _build(c: MppiSettings, run: Problem) -> Planner:
    return mppi(
        run.model,
        run.params,
        action_size=run.action_size,
        H=c.H,
        E=c.E,
        M=c.M,
        spread=c.spread,
        temperature=c.temperature,
    )


SPEC = PlannerSpec(settings=MppiSettings(), build=_build, from_paper=("H", "E", "M"))
