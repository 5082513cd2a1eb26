"""Forwards a released import path to `itpo_jax.training.rows`."""

from itpo_jax.training.rows import as_batch

__all__ = ["as_batch"]
