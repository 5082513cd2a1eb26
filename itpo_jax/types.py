"""Forwards a released import path to `itpo_jax.core.types`."""

from itpo_jax.core.types import Batch, Learner

__all__ = ["Batch", "Learner"]
