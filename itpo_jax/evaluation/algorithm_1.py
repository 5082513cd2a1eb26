"""Decides whether an evaluation plays Algorithm 1 beside the guarded controller."""

from collections.abc import Mapping

import jax

from itpo_jax.control import cost
from itpo_jax.control.defaults import control_settings, no_critic
from itpo_jax.control.settings import SAMPLING, ControlSettings
from itpo_jax.core.devices import cores, on_accelerator
from itpo_jax.core.errors import ItpoError
from itpo_jax.run.progress import can_run_algorithm_1
from itpo_jax.run.record import Run

# These mean the same under both updates. `eta` does not: ours is a length, and the paper's a rate.
_SHARED = ("H", "E", "M", "chunk", "precision", "optimizer", "max_action_change")
_MOST_HOURS = 1.0


class NotPlayed(ItpoError):
    """Says why Algorithm 1 is left out."""


class TooSlow(NotPlayed):
    """Algorithm 1 can run, but only a command that asks for it should take so long."""


def paper_flags(sampler: str, given: Mapping[str, object]) -> dict[str, object]:
    """Returns those of the given settings that Algorithm 1 takes too."""
    shared = {name: given[name] for name in (*SAMPLING[sampler], *_SHARED) if name in given}
    return {"update": "paper", "sampler": sampler, **shared}


def algorithm_1(run: Run, flags: Mapping[str, object], steps: int) -> ControlSettings:
    """Returns its settings, or raises `NotPlayed` if it cannot run or `steps` would take hours."""
    if not run.has_critic:
        raise NotPlayed(f"the run {no_critic(run)}")
    if not can_run_algorithm_1(run, str(flags["sampler"])):
        raise NotPlayed("its critic or reward model is not trained. Repeat the training command.")
    control = control_settings(run, flags)
    devices = jax.local_device_count()
    rate = devices * cost.ACCELERATOR_RATE if on_accelerator() else cores() * cost.CORE_RATE
    hours = steps * cost.action_flops(run.settings, run.agent_name, control) / rate / 3600
    if hours > _MOST_HOURS:
        raise TooSlow(f"M = {control.planning.M} would take about {hours:,.1f} hours here.")
    return control
