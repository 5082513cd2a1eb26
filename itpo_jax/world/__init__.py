"""Holds the learned models of transitions, rewards and episode ends."""

from typing import Any

from itpo_jax.core.tables import Table
from itpo_jax.world import diffusion, gaussian, meanflow, trajectory
from itpo_jax.world.sampler import SamplerSpec

_OURS: dict[str, SamplerSpec[Any]] = {
    "diffusion": diffusion.SPEC,
    "meanflow": meanflow.SPEC,
    "gaussian": gaussian.SPEC,
    "trajectory": trajectory.SPEC,
}
SAMPLERS = Table("sampler", SamplerSpec, _OURS)
DEFAULT_SAMPLERS = ("diffusion", "meanflow")  # which are trained when none is named
