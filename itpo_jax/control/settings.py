"""A controller's settings for one run."""

import dataclasses
from collections.abc import Mapping

from itpo_jax.config.control import (
    DEFAULT_SAMPLER,
    SAMPLING,
    ControlSettings,
    check_control,
    control_for,
    unused_by_sampler,
)
from itpo_jax.control.memory import default_chunk
from itpo_jax.core.errors import require, warn
from itpo_jax.store.run import Run


def control_settings(run: Run, given: Mapping[str, object]) -> ControlSettings:
    """`given`, checked, over the defaults for this run. None counts as not given."""
    asked, verdicts = check_control(given), run.summary().trust
    usual = (
        DEFAULT_SAMPLER if DEFAULT_SAMPLER in verdicts else next(iter(verdicts), DEFAULT_SAMPLER)
    )
    sampler = str(asked.setdefault("sampler", usual))
    require(
        sampler in verdicts,
        f"The run {run.path} has no {sampler} sampler. Use --sampler={', '.join(verdicts)}, "
        f"or add it by repeating the training command with --sampler={sampler}.",
    )
    for name in sorted(asked.keys() & unused_by_sampler(sampler)):
        owners = " or ".join(f"--sampler={each}" for each, own in SAMPLING.items() if name in own)
        warn(f"--{name} has no effect on the {sampler} sampler. It is for {owners}.")
    control = control_for(asked, run.task.name, run.settings, {"leash": verdicts[sampler].leash})
    if "chunk" in asked:
        return control
    planning = dataclasses.replace(control.planning, chunk=default_chunk(run, control))
    return dataclasses.replace(control, planning=planning)
