"""Makes the size of a step independent of the units in which a policy has its weights."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from itpo_jax.core.types import Array, Params, tree_map

_SENSITIVITY = 4.0  # the norm of ∂a/∂ψ in these units, which is about that of our own networks
_FEW_WEIGHTS = 64  # up to so many are gains, each in its own unit; more share one for each array


def units_of(policy: Callable[[Params, Array], Array], params: Params, states: Array) -> Params:
    """Returns a unit for each weight, in which all arrays move the action equally on `states`."""

    def squared_slopes(total: Params, s: Array) -> tuple[Params, None]:
        slopes = jax.jacrev(policy)(params, s)
        return tree_map(lambda x, y: x + jnp.square(y).mean(0) / len(states), total, slopes), None

    squares, _ = jax.lax.scan(squared_slopes, tree_map(jnp.zeros_like, params), states)
    leaves = jax.tree.leaves(params)
    each_alone = sum(map(jnp.size, leaves)) <= _FEW_WEIGHTS

    def unit(square: Array, weights: Array) -> Array:
        own = square if each_alone else jnp.full_like(square, square.mean())
        norm = jnp.sqrt(own * square.size * len(leaves))
        # An array that moves nothing yet, as before a layer of zeros, goes by its own size.
        return jnp.where(norm > 0, _SENSITIVITY / norm, jnp.sqrt(jnp.square(weights).mean()))

    return tree_map(unit, squares, params)


def in_units(
    optimizer: optax.GradientTransformation, units: Params | None
) -> optax.GradientTransformation:
    """Returns the optimiser as it acts on the weights divided by their units."""
    if units is None:
        return optimizer

    def update(grads: Any, state: optax.OptState, params: Any = None) -> tuple[Any, Any]:
        updates, state = optimizer.update(optax.tree.mul(grads, units), state, params)
        return optax.tree.mul(updates, units), state

    return optax.GradientTransformation(optimizer.init, update)
