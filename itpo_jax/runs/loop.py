"""Forwards a released import path to `itpo_jax.training.loop`."""

from itpo_jax.training.loop import make_advance

__all__ = ["make_advance"]
