"""Computes the particles' mean imagined return Ĵ(ψ), and its gradient."""

from collections.abc import Callable
from typing import TypeVar

import chex
import jax
import jax.numpy as jnp
import optax

from itpo_jax.core.types import Array, Params, tree_map
from itpo_jax.planning.rollout import Model, imagine, imagined_return, noise_shape_of

Tree = TypeVar("Tree")


def particle_mean(total: Callable[[Array], Tree], noise: Array, chunk: int | None) -> Tree:
    """Returns `total(noise)` over the number of particles, summed `chunk` of them at a time."""
    M = len(noise)
    if not chunk or chunk >= M:
        return tree_map(lambda x: 1 / M * x, total(noise))
    whole = noise[: M - M % chunk].reshape(-1, chunk, *noise.shape[1:])
    if M % chunk:
        start = total(noise[-(M % chunk) :])
    else:
        # Like the noise, so that it varies over devices as the sums will.
        shapes = jax.eval_shape(total, whole[0])
        start = jax.tree.map(lambda x: jnp.zeros_like(noise, x.dtype, x.shape), shapes)
    summed, _ = jax.lax.scan(
        lambda so_far, z: (optax.tree.add(so_far, total(z)), None), start, whole
    )
    return tree_map(lambda x: 1 / M * x, summed)


def return_and_gradient(
    model: Model,
    params: Params,
    state: Array,
    noise: Array,
    *,
    chunk: int | None = None,
) -> tuple[Array, Params]:
    """Returns Ĵ(ψ) and ∇Ĵ(ψ). `noise` is [M, H, ...].

    The weights act only through the actions, so ∇Ĵ = Σ_j (∂π(s_j)/∂ψ)ᵀ·dĴ/da_j. The rollout is
    differentiated for the actions alone, and one product then gives the weights' gradient.
    Plain backpropagation would add up a gradient as large as the policy at every imagined step.
    """
    chex.assert_rank(state, 1)
    chex.assert_shape(noise, (None, None, *noise_shape_of(model, state)))
    action = jax.eval_shape(model.policy, params, state)
    zeros = jnp.zeros_like(state, action.dtype, (noise.shape[1] + 1, *action.shape))
    # With many particles, a loop would copy each step's large activations once more.
    unroll = len(noise) >= 128 and 0 < noise.shape[1] <= 10

    def one_return(controls: Array, noise: Array) -> tuple[Array, Array]:
        path = imagine(model, params, state, noise, controls, unroll=unroll)
        return imagined_return(model, path), path.states

    def total(noise: Array) -> tuple[Array, Params]:
        by_action = jax.value_and_grad(one_return, has_aux=True)
        (returns, states), pulls = jax.vmap(by_action, (None, 0))(zeros, noise)
        states, pulls = (x.reshape(-1, x.shape[-1]) for x in (states, pulls))
        _, pull_back = jax.vjp(lambda p: jax.vmap(model.policy, (None, 0))(p, states), params)
        return returns.sum(), pull_back(pulls)[0]

    def through_passes(noise: Array) -> tuple[Array, Params]:
        """Backpropagates plainly, since earlier passes read the policy off the final path."""

        def returns(params: Params) -> Array:
            paths = jax.vmap(lambda z: imagine(model, params, state, z, zeros))(noise)
            return jax.vmap(lambda path: imagined_return(model, path))(paths).sum()

        return jax.value_and_grad(returns)(params)

    return particle_mean(through_passes if model.leap else total, noise, chunk)
