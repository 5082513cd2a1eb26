"""Implements gradient ascent on actions, which is the paper's baseline."""

import dataclasses

import chex
import jax
import jax.numpy as jnp

from itpo_jax.core.info import Info
from itpo_jax.core.settings import setting
from itpo_jax.core.types import Array, Key, Params
from itpo_jax.planning.gradient import particle_mean
from itpo_jax.planning.open_loop import plan_return, policy_plan, settle
from itpo_jax.planning.planner import (
    Planner,
    PlannerSettings,
    PlannerSpec,
    Problem,
    per_device,
    require_sizes,
)
from itpo_jax.planning.rollout import Model, draw_noise


def grad_mpc(
    model: Model,
    params: Params,
    *,
    eta: float | Array,
    H: int = 5,
    E: int = 3,
    M: int = 4,
    bound: float = 1.0,
    chunk: int | None = None,
) -> Planner:
    """Returns a planner that takes E steps of ascent on H open-loop actions, from the policy's own.

    This is the paper's baseline, after Jyothir et al. (2023). The return is a mean of M particles.
    """
    require_sizes(H, E, M)

    def step(key: Key, s: Array) -> tuple[Key, Array, Info]:
        chex.assert_rank(s, 1)
        key, noise_key = jax.random.split(key)
        s, noise = per_device(key, (s, draw_noise(model, noise_key, s, H=H, M=M if H else 1)))
        base_action = model.policy(params, s)
        zeros = jnp.zeros((max(H, 1), *base_action.shape), base_action.dtype)
        plan, _ = policy_plan(model, params, s, jnp.zeros_like(noise[0]), bound, zeros)

        def ascend(plan: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            def total(plan: Array, noise: Array) -> Array:
                return jax.vmap(lambda z: plan_return(model, params, s, z, plan))(noise).sum()

            value, slope = particle_mean(lambda z: jax.value_and_grad(total)(plan, z), noise, chunk)
            return (plan + eta * slope).clip(-bound, bound), (value, jnp.linalg.norm(slope))

        plan, (values, norms) = jax.lax.scan(ascend, plan, length=E)
        return key, *settle(plan[0], base_action, values[-1], norms[-1])

    return Planner(lambda key: key, step)


@dataclasses.dataclass(frozen=True, kw_only=True)
class GradMpcSettings(PlannerSettings):
    E: int = setting(3, "updates before each action", low=1)
    eta: float = setting(1e-2, "step size", traced=True)


def _build(c: GradMpcSettings, run: Problem) -> Planner:
    return grad_mpc(run.model, run.params, eta=c.eta, H=c.H, E=c.E, M=c.M, chunk=c.chunk)


# Not η: the paper's step for weights says nothing about one for actions.
SPEC = PlannerSpec(settings=GradMpcSettings(), build=_build, from_paper=("H", "E", "M"))
