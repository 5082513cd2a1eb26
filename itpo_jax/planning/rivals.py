"""Planners that optimise actions and leave the policy as it is.

They share our model, rollout and critic, so they are not TD-MPC2 or D-MPC themselves. Each keeps
its actions within ±`bound`, and scores all its candidates under the same noise.
"""

import jax
import jax.numpy as jnp
from flax import struct

from itpo_jax.errors import require
from itpo_jax.planning.gradient import particle_mean
from itpo_jax.planning.guard import distance
from itpo_jax.planning.planner import Info, Planner, per_device
from itpo_jax.planning.rollout import Model, draw_noise, imagine, imagined_return
from itpo_jax.types import Array, Key, Params

_LEAST_SPREAD = 0.05


def _plan_return(model: Model, params: Params, s: Array, noise: Array, plan: Array) -> Array:
    """Of an open-loop plan, [max(H, 1), A]. With no rollout, the critic judges its one action."""
    if not len(noise):
        return model.value(s, plan[0])
    path = imagine(model, params, s, noise, jnp.pad(plan, ((0, 1), (0, 0))), lambda _, a: a)
    return imagined_return(model, path)


def _policy_plan(
    model: Model, params: Params, s: Array, noise: Array, bound: float, nudges: Array
) -> tuple[Array, Array]:
    """The actions of a rollout of the policy with `nudges` added, and their return."""

    def steer(action: Array, nudge: Array) -> Array:
        return (action + nudge).clip(-bound, bound)

    if not len(noise):
        plan = steer(model.policy(params, s), nudges)
        return plan, model.value(s, plan[0])
    path = imagine(model, params, s, noise, jnp.pad(nudges, ((0, 1), (0, 0))), steer)
    return path.actions[:-1], imagined_return(model, path)


def _settle(action: Array, home: Array, value: Array, norm: Array | float) -> tuple[Array, Info]:
    """The planned action, or the policy's where the plan is not finite."""
    sound = jnp.isfinite(value + norm + action.sum())
    action = jnp.where(sound, action, home)
    return action, Info(value, jnp.float32(norm), distance(action, home), jnp.zeros(()), 1 - sound)


def _ranked(returns: Array) -> Array:
    return jnp.where(jnp.isfinite(returns), returns, -jnp.inf)


def _require_sizes(H: int, E: int, M: int) -> None:
    require(H >= 0 and E >= 1 and M >= 1, f"Need H >= 0, E >= 1 and M >= 1; got {H}, {E} and {M}.")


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
    """E steps of plain ascent on H open-loop actions, starting from the policy's own rollout.

    This is the paper's baseline, after Jyothir et al. (2023). The return is a mean of M particles.
    """
    _require_sizes(H, E, M)

    def step(key: Key, s: Array) -> tuple[Key, Array, Info]:
        key, noise_key = jax.random.split(key)
        s, noise = per_device(key, (s, draw_noise(model, noise_key, s, H=H, M=M if H else 1)))
        home = model.policy(params, s)
        zeros = jnp.zeros((max(H, 1), *home.shape), home.dtype)
        plan, _ = _policy_plan(model, params, s, jnp.zeros_like(noise[0]), bound, zeros)

        def ascend(plan: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            def total(plan: Array, noise: Array) -> Array:
                return jax.vmap(lambda z: _plan_return(model, params, s, z, plan))(noise).sum()

            value, slope = particle_mean(lambda z: jax.value_and_grad(total)(plan, z), noise, chunk)
            return (plan + eta * slope).clip(-bound, bound), (value, jnp.linalg.norm(slope))

        plan, (values, norms) = jax.lax.scan(ascend, plan, length=E)
        return key, *_settle(plan[0], home, values[-1], norms[-1])

    return Planner(lambda key: key, step)


def shooting(
    model: Model,
    params: Params,
    *,
    H: int = 5,
    M: int = 64,
    spread: float | Array = 0.1,
    bound: float = 1.0,
) -> Planner:
    """The best of M rollouts of the policy: its own, and the rest with noise of std `spread`."""
    _require_sizes(H, 1, M)

    def step(key: Key, s: Array) -> tuple[Key, Array, Info]:
        key, noise_key, nudge_key = jax.random.split(key, 3)
        s = per_device(key, s)
        home, noise = model.policy(params, s), draw_noise(model, noise_key, s, H=H, M=1)[0]
        nudges = spread * jax.random.normal(nudge_key, (M, max(H, 1), *home.shape)).at[0].set(0)
        plans, returns = jax.vmap(lambda n: _policy_plan(model, params, s, noise, bound, n))(nudges)
        best = _ranked(returns).argmax()
        return key, *_settle(plans[best, 0], home, returns[best], 0.0)

    return Planner(lambda key: key, step)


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
    """TD-MPC2's planner (Hansen et al., 2024), with its defaults: E refits to the best of M plans.

    An eighth of the plans are elites, and 24 in 512 come from the policy. `spread` is the search's
    first and largest standard deviation; `temperature` multiplies the returns.
    """
    _require_sizes(H, E, M)
    shape, elites, guided = (max(H, 1), action_size), max(M // 8, 1), max(24 * M // 512, 1)

    def step(state: MppiState, s: Array) -> tuple[MppiState, Array, Info]:
        key, noise_key, nudge_key, search_key, choice_key = jax.random.split(state.key, 5)
        s, *start = per_device(key, (s, state.mean, jnp.full(shape, spread, state.mean.dtype)))
        noise = draw_noise(model, noise_key, s, H=H, M=1)[0]
        # TD-MPC2 samples its stochastic policy. Ours is deterministic, so it gets a little noise.
        nudges = _LEAST_SPREAD * jax.random.normal(nudge_key, (guided, *shape)).at[0].set(0)
        own, own_returns = jax.vmap(lambda n: _policy_plan(model, params, s, noise, bound, n))(
            nudges
        )

        def refit(now: list[Array], key: Key) -> tuple[list[Array], tuple[Array, Array]]:
            mean, std = now
            drawn = (mean + std * jax.random.normal(key, (M - guided, *shape))).clip(-bound, bound)
            returns = jax.vmap(lambda plan: _plan_return(model, params, s, noise, plan))(drawn)
            top, chosen = jax.lax.top_k(_ranked(jnp.concatenate([own_returns, returns])), elites)
            plans = jnp.concatenate([own, drawn])[chosen]
            weights = jax.nn.softmax(temperature * top)
            mean = jnp.tensordot(weights, plans, 1)
            std = jnp.sqrt(jnp.tensordot(weights, jnp.square(plans - mean), 1))
            return [mean, std.clip(_LEAST_SPREAD, spread)], (plans[:, 0], top)

        (mean, _), (firsts, tops) = jax.lax.scan(refit, start, jax.random.split(search_key, E))
        pick = jax.random.categorical(choice_key, temperature * tops[-1])
        shifted = jnp.nan_to_num(jnp.pad(mean[1:], ((0, 1), (0, 0))))
        settled = _settle(firsts[-1, pick], model.policy(params, s), tops[-1, pick], 0.0)
        return MppiState(shifted, key), *settled

    return Planner(lambda key: MppiState(jnp.zeros(shape), key), step)
