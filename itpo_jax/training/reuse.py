"""Copies a trained stage from another run, where training it again would give the same."""

import shutil
from collections.abc import Sequence

from itpo_jax.store import remote
from itpo_jax.store.run import Run
from itpo_jax.training.stages import inputs_of, stages_of


def obstacle(run: Run, donor: Run, stage: str) -> str | None:
    """Why the donor's stage will not do; None if it will."""
    if not donor.has(stage):
        return "it has not trained one"
    if run.agent_name != donor.agent_name and run.agent_name in stages_of(run)[stage].needs:
        return f"the tilt ties it to a policy (--{stage}.tilt=0 in both runs would share it)"
    asked, stored = inputs_of(run, stage), inputs_of(donor, stage)
    differences = (
        f"{name} is {stored.get(name)} there, {value} here"
        for name, value in asked.items()
        if stored.get(name) != value
    )
    return next(differences, None)


def adopt(run: Run, stage: str, donors: Sequence[Run]) -> None:
    """A copy, not a link, so that each run folder stays whole."""
    donor = next((each for each in donors if not obstacle(run, each, stage)), None)
    if donor is None or run.has(stage):
        return
    target, incoming = run.path / stage, run.path / f".{stage}"
    for leftover in (target, incoming):
        shutil.rmtree(leftover, ignore_errors=True)
    shutil.copytree(donor.path / stage, incoming)
    incoming.rename(target)
    remote.push(target)
