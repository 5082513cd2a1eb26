"""Learns from the terminal flags the probability that an episode goes on after (s, a).

It does not read the next state, because many logs lack the true successor of a terminal row.
"""

import jax
import jax.numpy as jnp
import optax

from itpo_jax.core.fit import FitConfig, FitState, Weights, fitter
from itpo_jax.core.nets import Standardizer
from itpo_jax.core.recipe import Recipe
from itpo_jax.core.types import Array, Batch, Key, Learner, Metrics
from itpo_jax.world import reward


def predict(config: FitConfig, weights: Weights, states: Array, actions: Array) -> Array:
    return jax.nn.sigmoid(reward.predict(config, weights, states, actions))


def learner(config: FitConfig) -> Learner[FitState]:
    def init(key: Key, rows: Batch) -> Weights:
        share = (rows.continues.sum() + 0.5) / (len(rows) + 1)
        prior = Standardizer(jax.scipy.special.logit(share), jnp.ones(()))
        return reward.init_scalar(config, key, rows, prior)

    def loss(weights: Weights, batch: Batch, key: Key) -> tuple[Array, Metrics]:
        logits = reward.predict(config, weights, batch.observations, batch.actions)
        value = optax.sigmoid_binary_cross_entropy(logits, batch.continues).mean()
        return value, {"loss": value}

    return fitter(config, init, loss, lambda weights, rows, key: loss(weights, rows, key)[1])


# Not in the paper. Small and short, because terminal rows are few and a sharp edge has no gradient.
RECIPE = Recipe(
    config=FitConfig(steps=3_000, width=64, depth=2), small={"steps": 3_000, "width": 64}
)
