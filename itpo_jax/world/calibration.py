"""Tells a model's error from a plant's noise, and so says how cautious a controller must be.

Sensor noise is about Gaussian, and the same everywhere. A model's errors gather in a few hard
states, so their distribution has heavy tails. The part of the mean squared miss beyond what its
median implies for a Gaussian is therefore counted as the model's error.
"""

import jax.numpy as jnp

from itpo_jax.core.types import Array

LARGE_ERROR = 0.05  # of a step's spread; from here on, a model gets the full pessimism
FEWEST_HELD_OUT = 20
_GAUSSIAN_STD = 1.4826  # over the median absolute value


def _mean_square(x: Array, errors: float) -> Array:
    """Returns each column's mean square, less so many standard errors. NaN does not count."""
    squares, count = jnp.square(x), jnp.isfinite(x).sum(0)
    return jnp.nanmean(squares, 0) - errors * jnp.nanstd(squares, 0) / jnp.sqrt(count)


def _beyond_noise(misses: Array, errors: float) -> Array:
    """Returns the root of the mean squared miss, times the share of that which is not noise."""
    total = _mean_square(misses, errors)
    excess = total - jnp.square(_GAUSSIAN_STD * jnp.nanmedian(jnp.abs(misses), 0))
    return jnp.sqrt(jnp.mean(jnp.square(jnp.maximum(excess, 0)) / jnp.maximum(total, 1e-20)))


def model_error(misses: Array, held_out: Array) -> Array:
    """Returns a model's RMS error beyond the noise, in units of a step's spread.

    Args:
      misses: [N, columns] on the training rows, which are many.
      held_out: [M, columns] the same on other rows. They count where they are clearly worse. With
        too few of them, the model is taken to know nothing.
    """
    if len(held_out) < FEWEST_HELD_OUT:
        return jnp.ones(())
    return jnp.nan_to_num(jnp.maximum(_beyond_noise(misses, 0), _beyond_noise(held_out, 2)), nan=1)


def typical_disagreement(seen: Array, held_out: Array) -> Array:
    """Returns the RMS disagreement that goes with `model_error`, from the same rows alike.

    Else a few wild held-out rows, which the error discounts, make any disagreement look small.
    """
    return jnp.sqrt(jnp.fmax(_mean_square(seen, 0), _mean_square(held_out, 2)))


def disagreement_error(apart: Array, misses: Array) -> Array:
    """Returns the members' RMS disagreement, times its share of their miss.

    This finds an error that looks Gaussian. Members also disagree by fitting noise, but then by far
    less than they miss. Both arrays are [N, columns], and rows whose misses are NaN do not count.
    """
    squares = jnp.nanmean(jnp.square(apart + 0 * misses), 0)
    shares = jnp.minimum(squares / (jnp.nanmean(jnp.square(misses), 0) + 1e-20), 1)
    return jnp.nan_to_num(jnp.sqrt((squares * shares).mean()))


def caution(error: Array) -> Array:
    """Returns the share of the full pessimism that a model of this error gets."""
    return jnp.clip(jnp.square(error / LARGE_ERROR), 1e-3, 1)
