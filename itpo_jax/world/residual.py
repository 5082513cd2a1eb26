"""Corrects the world model for a change that is not the actuators', such as a load or a slope.

The correction is linear in the last hidden layer of one member, and is fitted by recursive least
squares, as in ALPaCA (Harrison, Sharma and Pavone, 2018) but with no training for it.
"""

import jax
import jax.numpy as jnp
import optax
from flax import struct

from itpo_jax.core.nets import Standardizer
from itpo_jax.core.types import Array

_BIAS = 0.3  # a constant feature; the others' mean squared norm on the log is 1
_FORGETTING = 0.002  # the share of the way back to the prior, at each step
_MEMORY = 30  # steps, over which it is compared with the uncorrected model
_PROVEN, _DISPROVEN = 0.12, 0.04  # of that lead. On an unchanged plant it stays near 0.


class Residual(struct.PyTreeNode):
    features: Standardizer
    weights: Array  # [F + 1, columns]
    covariance: Array  # [F + 1, F + 1] shared by the columns
    lead: Array  # the recent mean of log(1 + z²) over the normalised misses z, less its own
    in_use: Array

    @classmethod
    def first(cls, logged: Array, columns: int) -> "Residual":
        """Returns no correction. `logged` [N, F] has the features of some logged states."""
        features = Standardizer(logged.mean(0), jnp.sqrt(logged.var(0).sum()) + 1e-6)
        size, zero = logged.shape[1] + 1, jnp.zeros(())
        return cls(features, jnp.zeros((size, columns)), jnp.eye(size), zero, zero > 0)

    def _inputs(self, features: Array) -> Array:
        return jnp.append(self.features.encode(features), _BIAS)

    def predict(self, features: Array) -> Array:
        return self._inputs(features) @ self.weights

    def observe(self, features: Array, miss: Array, spread: Array, largest: Array) -> "Residual":
        """Returns the fit after one more miss of the model. One that is not finite is left out.

        Args:
          features: [F] of the state and the action.
          miss: [columns] observed less predicted.
          spread: [columns] the miss that the model expected.
          largest: [columns] bounds what one step can teach.
        """
        x = self._inputs(features)
        with jax.default_matmul_precision("highest"):
            left, towards = miss - x @ self.weights, self.covariance @ x
            gain = towards[:, None] / (1 + x @ towards)
        weights = (1 - _FORGETTING) * (self.weights + gain * left.clip(-largest, largest))
        covariance = (1 - _FORGETTING) * (self.covariance - gain * towards)
        without, with_it = (jnp.log1p(jnp.square(each / spread)).mean() for each in (miss, left))
        lead = self.lead + (without - with_it - self.lead) / _MEMORY
        new = self.replace(
            weights=weights,
            covariance=covariance + _FORGETTING * jnp.eye(len(x)),
            lead=lead,
            in_use=lead > jnp.where(self.in_use, _DISPROVEN, _PROVEN),
        )
        kept: Residual = optax.tree.where(jnp.isfinite(lead + gain.sum()), new, self)
        return kept
