"""A controller's settings for one run."""

from collections.abc import Mapping

from itpo_jax.config.control import DEFAULT_SAMPLER, ControlSettings, check_control, control_for
from itpo_jax.core.errors import require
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
    return control_for(asked, run.task.name, run.settings, {"leash": verdicts[sampler].leash})
