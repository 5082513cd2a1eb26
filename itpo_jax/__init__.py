"""Inference-time policy optimization for offline RL: DiffMPC and FlowMPC.

The names below are the public interface. Everything in the submodules may change.
"""

from itpo_jax.agents.own import Policy
from itpo_jax.control.controller import Controller, load_controller
from itpo_jax.core.errors import ItpoError, ItpoWarning
from itpo_jax.data.dataset import Dataset
from itpo_jax.data.load import load_dataset, make_env
from itpo_jax.pipeline.train import train
from itpo_jax.planning.grad_mpc import grad_mpc
from itpo_jax.planning.guard import Guard, steady_steps
from itpo_jax.planning.itpo import itpo
from itpo_jax.planning.mppi import mppi
from itpo_jax.planning.planner import Info, Planner
from itpo_jax.planning.rollout import Model
from itpo_jax.planning.shooting import shooting

__all__ = [
    "Controller",
    "Dataset",
    "Guard",
    "Info",
    "ItpoError",
    "ItpoWarning",
    "Model",
    "Planner",
    "Policy",
    "grad_mpc",
    "itpo",
    "load_controller",
    "load_dataset",
    "make_env",
    "mppi",
    "shooting",
    "steady_steps",
    "train",
]
