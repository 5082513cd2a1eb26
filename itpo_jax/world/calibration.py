"""Tells a model's error from a plant's noise, and so says how cautious a controller must be.

Sensor noise is about Gaussian, and the same everywhere. A model's errors gather in a few hard
states, so their distribution has heavy tails. The part of the mean squared miss beyond what its
median implies for a Gaussian is therefore counted as the model's error.
"""

import jax.numpy as jnp

from itpo_jax.core.types import Array

LARGE_ERROR = 0.06  # of a step's spread; from here on, a model gets the full pessimism
FEWEST_HELD_OUT = 20
_GAUSSIAN_STD = 1.4826  # over the median absolute value


def model_error(misses: Array, held_out: Array) -> Array:
    """Returns a model's RMS error beyond the noise, in units of a step's spread.

    Args:
      misses: [N, columns] on the training rows, which are many, and show the noise.
      held_out: [M, columns] the same on other rows. They count where they are clearly worse. With
        too few of them, the model is taken to know nothing.
    """
    if len(held_out) < FEWEST_HELD_OUT:
        return jnp.ones(())
    noise = jnp.square(_GAUSSIAN_STD * jnp.median(jnp.abs(misses), 0))
    squares = jnp.square(held_out)
    at_least = squares.mean(0) - 2 * squares.std(0) / jnp.sqrt(len(held_out))
    total = jnp.maximum(jnp.square(misses).mean(0), at_least) + 1e-20
    # The root of the total, times the share that is not noise.
    return jnp.sqrt((jnp.square(jnp.maximum(total - noise, 0)) / total).mean())


def caution(error: Array) -> Array:
    """Returns the share of the full pessimism that a model of this error gets."""
    return jnp.clip(jnp.square(error / LARGE_ERROR), 1e-3, 1)
