"""Forwards a released import path to `itpo_jax.core.fit`."""

from itpo_jax.core.fit import FitConfig, FitState, Weights, fitter, rmse

__all__ = ["FitConfig", "FitState", "Weights", "fitter", "rmse"]
