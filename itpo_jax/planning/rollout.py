"""The one imagined rollout."""

import dataclasses
from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
from flax import struct

from itpo_jax.types import Array, Key, Params


@dataclasses.dataclass(frozen=True, kw_only=True)
class Model:
    """Differentiable functions of one example each. Planners add the batch axes."""

    policy: Callable[[Params, Array], Array]  # (ψ, s) -> a
    dynamics: Callable[[Array, Array, Array], Array]  # (s, a, ε) -> s'
    reward: Callable[[Array, Array], Array]  # (s, a) -> scalar
    value: Callable[[Array, Array], Array]  # (s, a) -> scalar
    discount: float = 0.99
    noise_shape: tuple[int, ...] | None = None  # of the standard normal ε; None: the state's
    # (s, a, s') -> the probability that the episode goes on. None: it always does.
    survival: Callable[[Array, Array, Array], Array] | None = None


class Particle(struct.PyTreeNode):
    """One imagined trajectory, at one step."""

    state: Array  # [S]
    action: Array  # [A] the policy's, at that state
    weight: Array  # [] the discount so far times the probability of being alive
    earned: Array  # [] the weighted rewards before this step


def draw_noise(model: Model, key: Key, state: Array, *, H: int, M: int) -> Array:
    """[M, H, *noise_shape]."""
    shape = state.shape if model.noise_shape is None else model.noise_shape
    return jax.random.normal(key, (M, H, *shape), state.dtype)


def transition(
    model: Model, s: Array, a: Array, noise: Array, weight: Array
) -> tuple[Array, Array]:
    """The next state, and `weight` times the probability of reaching it alive."""
    next_s = model.dynamics(s, a, noise)
    if model.survival is None:
        return next_s, weight
    # A broken model must not pass for a fall: this NaN goes on to void the update.
    broken = (weight > 0) & ~jnp.isfinite(next_s).all()
    weight = jnp.where(broken, jnp.nan, weight * model.survival(s, a, next_s))
    # The fallen stay at their last sound state. A zero weight alone would not keep a NaN
    # beyond it out of the gradient.
    return jnp.where(weight > 0, next_s, s), weight


def imagine(model: Model, params: Params, state: Array, noise: Array) -> Particle:
    """One particle at steps 0 to H, stacked; `noise` is [H, ...]."""
    chex.assert_rank(state, 1)

    def step(now: Particle, noise: Array) -> tuple[Particle, Particle]:
        earned = now.earned + now.weight * model.reward(now.state, now.action)
        s, weight = transition(model, now.state, now.action, noise, now.weight)
        then = Particle(s, model.policy(params, s), model.discount * weight, earned)
        return then, then

    one = jnp.ones_like(state[0])  # so that it varies over devices as the state does
    start = Particle(state, model.policy(params, state), one, 0 * one)
    _, later = jax.lax.scan(step, start, noise)
    return jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest]), start, later)


def mean_return(
    model: Model, params: Params, state: Array, noise: Array, *, blend: bool = False
) -> Array:
    """Ĵ(ψ), the particles' mean of L_H = Σ_{j<H} γ^j r(s_j, a_j) + γ^H Q(s_H, π(s_H)).

    `noise` is [M, H, ...]. With `blend`, the mean of L_1 to L_H takes the place of L_H, the last
    counting twice: no single reading of the critic then decides the gradient.
    """
    H = noise.shape[1]
    counts = jnp.ones(H if blend and H else 1, state.dtype).at[-1].set(2)

    def one_return(noise: Array) -> Array:
        ends = jax.tree.map(lambda x: x[-len(counts) :], imagine(model, params, state, noise))
        returns = ends.earned + ends.weight * jax.vmap(model.value)(ends.state, ends.action)
        return jnp.average(returns, weights=counts)

    return jax.vmap(one_return)(noise).mean()
