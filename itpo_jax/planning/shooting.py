"""Implements random shooting around the policy."""

import dataclasses

import chex
import jax

from itpo_jax.core.info import Info
from itpo_jax.core.settings import setting
from itpo_jax.core.types import Array, Key, Params
from itpo_jax.planning.open_loop import policy_plan, ranked, settle
from itpo_jax.planning.planner import (
    Planner,
    PlannerSettings,
    PlannerSpec,
    Problem,
    per_device,
    require_sizes,
)
from itpo_jax.planning.rollout import Model, draw_noise


def shooting(
    model: Model,
    params: Params,
    *,
    H: int = 5,
    M: int = 64,
    spread: float | Array = 0.1,
    bound: float = 1.0,
) -> Planner:
    """Returns a planner that takes the best of M rollouts: the policy's own, and noisy ones."""
    require_sizes(H, 1, M)

    def step(key: Key, s: Array) -> tuple[Key, Array, Info]:
        chex.assert_rank(s, 1)
        key, noise_key, action_key = jax.random.split(key, 3)
        s = per_device(key, s)
        base_action, noise = model.policy(params, s), draw_noise(model, noise_key, s, H=H, M=1)[0]
        action_noise = spread * jax.random.normal(
            action_key, (M, max(H, 1), *base_action.shape)
        ).at[0].set(0)
        plans, returns = jax.vmap(lambda n: policy_plan(model, params, s, noise, bound, n))(
            action_noise
        )
        best = ranked(returns).argmax()
        return key, *settle(plans[best, 0], base_action, returns[best], 0.0)

    return Planner(lambda key: key, step)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ShootingSettings(PlannerSettings):
    M: int = 64
    spread: float = setting(0.1, "standard deviation of the actions that are tried", traced=True)


def _build(c: ShootingSettings, run: Problem) -> Planner:
    return shooting(run.model, run.params, H=c.H, M=c.M, spread=c.spread)


SPEC = PlannerSpec(settings=ShootingSettings(), build=_build)
