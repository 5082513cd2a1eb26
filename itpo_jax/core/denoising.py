"""Holds what every denoising model shares: noise levels, and features of time."""

import jax.numpy as jnp
import numpy as np

from itpo_jax.core.types import Array


def signal_levels(T: int, schedule: str) -> np.ndarray:
    """Returns the signal levels from ᾱ_0 = 1 to ᾱ_T."""
    if schedule == "linear":
        betas = np.linspace(1e-4, 2e-2, T)
    else:  # Nichol and Dhariwal (2021)
        curve = np.cos((np.linspace(0, 1, T + 1) + 0.008) / 1.008 * np.pi / 2) ** 2
        betas = np.minimum(1 - curve[1:] / curve[:-1], 0.999)
    return np.append(1.0, np.cumprod(1 - betas))


def embed_time(time: Array, features: int, top_frequency: float) -> Array:
    """Returns sines and cosines of a time in [0, 1], at frequencies from 1 up."""
    angles = time[..., None] * np.geomspace(1, top_frequency, features // 2, dtype=np.float32)
    return jnp.concatenate([jnp.sin(angles), jnp.cos(angles)], -1)
