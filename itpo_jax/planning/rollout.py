"""Imagines the rollouts that every planner in our world model scores."""

import dataclasses
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
from flax import struct

from itpo_jax.core.types import Array, Key, Params, tree_map


@dataclasses.dataclass(frozen=True, kw_only=True)
class TrajectoryModel:
    """A trajectory model predicts all the steps of a rollout at once.

    Attributes:
      states: `(s, actions [H, A], ε [H, ...], blind) -> [H, S]`. Each state depends only on the
        actions before it; if `blind`, only on the first.
      earned: `(s, a, s') ->` the reward that comes with a transition.
      passes: of `states` and the policy in turn. Each makes one more step the policy's own.
    """

    states: Callable[[Array, Array, Array, bool], Array]
    earned: Callable[[Array, Array, Array], Array]
    passes: int


@dataclasses.dataclass(frozen=True, kw_only=True)
class Model:
    """A model is differentiable functions of one example each. Planners add the batch axes.

    Attributes:
      policy: `(ψ, s) -> a`.
      dynamics: `(s, a, ε) -> s'`, for standard normal noise ε. It may return `(s', r)`, and r
        is then earned on top of `reward`: a network that predicts both runs once.
      reward: `(s, a) -> scalar`.
      value: `(s, a) -> scalar`, the return from the end of a rollout on.
      discount: γ.
      noise_shape: of ε. None: the state's.
      survival: `(s, a, s') ->` the probability that the episode goes on. None: it always does.
      leap: if given, rollouts use it in place of `dynamics`.
    """

    policy: Callable[[Params, Array], Array]
    dynamics: Callable[[Array, Array, Array], Any]
    reward: Callable[[Array, Array], Array]
    value: Callable[[Array, Array], Array]
    discount: float = 0.99
    noise_shape: tuple[int, ...] | None = None
    survival: Callable[[Array, Array, Array], Array] | None = None
    leap: TrajectoryModel | None = None


def in_full_precision(model: Model) -> Model:
    """Returns the model with a policy that multiplies in float32 on every backend.

    A TPU's default rounds weights to bfloat16, and a recent GPU's to TF32. Most updates are smaller
    than either rounding, so the action that is taken needs this. Imagined actions do not.
    """

    def policy(params: Params, s: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            return model.policy(params, s)

    return dataclasses.replace(model, policy=policy)


class Trajectory(struct.PyTreeNode):
    """This is one imagined particle, at steps 0 to H."""

    states: Array  # [H + 1, S]
    actions: Array  # [H + 1, A]
    weights: Array  # [H + 1] the discount so far times the probability of being alive
    earned: Array  # [H + 1] the rewards that came from the dynamics; the last is 0


def noise_shape_of(model: Model, state: Array) -> tuple[int, ...]:
    """Returns the shape of the noise for one transition."""
    return state.shape if model.noise_shape is None else model.noise_shape


def draw_noise(model: Model, key: Key, state: Array, *, H: int, M: int) -> Array:
    """Returns standard normal noise of shape [M, H, *noise_shape]."""
    chex.assert_rank(state, 1)
    return jax.random.normal(key, (M, H, *noise_shape_of(model, state)), state.dtype)


def outcome(model: Model, s: Array, a: Array, noise: Array) -> tuple[Array, Array]:
    """Returns the next state, and the reward that came with it."""
    found = model.dynamics(s, a, noise)
    next_s, earned = found if isinstance(found, tuple) else (found, jnp.zeros_like(s[0]))
    chex.assert_shape([next_s, earned], [s.shape, ()])
    return next_s, earned


def transition(
    model: Model, s: Array, a: Array, noise: Array, weight: Array
) -> tuple[Array, Array, Array]:
    """Returns the `outcome`, and `weight` times the probability of reaching it alive."""
    next_s, earned = outcome(model, s, a, noise)
    if model.survival is None:
        return next_s, earned, weight
    # A broken model must not pass for a failure: this NaN goes on to void the update.
    broken = (weight > 0) & ~jnp.isfinite(next_s).all()
    weight = jnp.where(broken, jnp.nan, weight * model.survival(s, a, next_s))
    # A failed episode stays at its last state. A zero weight alone would not keep a NaN
    # beyond it out of the gradient.
    return jnp.where(weight > 0, next_s, s), earned, weight


def imagine(
    model: Model,
    params: Params,
    state: Array,
    noise: Array,
    controls: Array,
    steer: Callable[[Array, Array], Array] = jnp.add,
    *,
    unroll: bool = False,
) -> Trajectory:
    """Imagines one particle. `noise` is [H, ...] and `controls` is [H + 1, A].

    Action j < H is `steer(π(s_j), controls[j])`. The last, which only the critic reads, is
    π(s_H) + controls[H]. With zero controls, this is the policy's own rollout.
    """
    chex.assert_rank([state, controls], [1, 2])
    chex.assert_axis_dimension(controls, 0, len(noise) + 1)
    if model.leap and len(noise):
        return _in_passes(model, model.leap, params, state, noise, controls, steer)

    def step(now: tuple[Array, Array], given: tuple[Array, Array]) -> tuple[Any, Trajectory]:
        (s, weight), (noise, control) = now, given
        a = steer(model.policy(params, s), control)
        next_s, earned, next_weight = transition(model, s, a, noise, weight)
        return (next_s, model.discount * next_weight), Trajectory(s, a, weight, earned)

    one = jnp.ones_like(state[0])  # so that it varies over devices as the state does
    (s, weight), path = jax.lax.scan(step, (state, one), (noise, controls[:-1]), unroll=unroll)
    end = Trajectory(s, model.policy(params, s) + controls[-1], weight, 0 * one)
    return tree_map(lambda rest, last: jnp.concatenate([rest, last[None]]), path, end)


def _in_passes(
    model: Model,
    leap: TrajectoryModel,
    params: Params,
    state: Array,
    noise: Array,
    controls: Array,
    steer: Callable[[Array, Array], Array],
) -> Trajectory:
    """Finds the same rollout as a fixed point: all the states from all the actions, and back."""
    first = steer(model.policy(params, state), controls[0])
    actions = jnp.broadcast_to(first, controls.shape)
    for index in range(min(leap.passes, len(noise))):
        later = leap.states(state, actions[:-1], noise, index == 0)
        own = jax.vmap(model.policy, (None, 0))(params, later)
        steered = jax.vmap(steer)(own[:-1], controls[1:-1])
        actions = jnp.concatenate([first[None], steered, own[-1:] + controls[-1]])
    states = jnp.concatenate([state[None], later])
    steps = states[:-1], actions[:-1], later
    survival = jax.vmap(model.survival)(*steps) if model.survival else jnp.ones_like(later[:, 0])
    weights = jnp.pad(model.discount * survival, (1, 0), constant_values=1).cumprod()
    return Trajectory(states, actions, weights, jnp.pad(jax.vmap(leap.earned)(*steps), (0, 1)))


def weighted_rewards(model: Model, path: Trajectory) -> Array:
    """Returns the [H] rewards times their weights. The reward model runs once, on all the steps."""
    rewards = jax.vmap(model.reward)(path.states[:-1], path.actions[:-1])
    chex.assert_equal_shape([rewards, path.weights[:-1], path.earned[:-1]])
    return path.weights[:-1] * (rewards + path.earned[:-1])


def imagined_return(model: Model, path: Trajectory, *, blend: float | Array | None = None) -> Array:
    """Returns L_H = Σ_{j<H} γ^j r(s_j, a_j) + γ^H Q(s_H, a_H).

    With `blend`, a mean of L_1 to L_H takes its place, in which the last counts twice and each
    other `blend` times. At 1, no single reading of the critic decides the gradient.
    """
    H = len(path.weights) - 1
    counts = jnp.full(1, 2, path.weights.dtype)
    if blend is not None and H:
        counts = jnp.append(jnp.full(H - 1, blend, counts.dtype), counts)
    earned = jnp.pad(weighted_rewards(model, path).cumsum(), (1, 0))[-len(counts) :]
    ends = jax.tree.map(lambda x: x[-len(counts) :], path)
    values = jax.vmap(model.value)(ends.states, ends.actions)
    chex.assert_equal_shape([values, counts])
    return jnp.average(earned + ends.weights * values, weights=counts)
