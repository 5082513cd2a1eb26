"""Forwards a released import path to `itpo_jax.core.nets`."""

from itpo_jax.core.nets import MLP, Standardizer, Trainable

__all__ = ["MLP", "Standardizer", "Trainable"]
