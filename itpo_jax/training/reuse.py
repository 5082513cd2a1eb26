"""Copies a trained stage from another run, where training it again would give the same."""

import dataclasses
from collections.abc import Iterable, Sequence

from itpo_jax.data import actors
from itpo_jax.run.progress import is_trained
from itpo_jax.run.provenance import read_inputs, write_inputs
from itpo_jax.run.record import Run, start_or_resume
from itpo_jax.run.stages import inputs_of, stages_of
from itpo_jax.store import checkpoints
from itpo_jax.store.folders import differences
from itpo_jax.store.location import Location
from itpo_jax.store.metrics import read_metrics, write_metrics
from itpo_jax.world import SAMPLERS


def obstacle(run: Run, donor: Run, stage: str) -> str | None:
    """Returns why the donor's stage will not do, or None if it will."""
    if stage not in stages_of(donor) or not is_trained(donor, stage):
        return "it has not trained one"
    if run.agent_name != donor.agent_name and stages_of(run)[stage].reads_policy:
        hint = f" (--{stage}.tilt=0 in both runs would share it)" if stage in SAMPLERS else ""
        return f"it is tied to a policy{hint}"
    return next(iter(differences(inputs_of(donor, stage), inputs_of(run, stage))), None)


def adopt(run: Run, stage: str, donors: Sequence[Run]) -> None:
    """Copies a donor's stage. It makes no link, so that each run folder stays whole."""
    needs = stages_of(run)[stage].needs
    for donor in donors:
        # Equal settings can still have given other weights, on other hardware.
        if not obstacle(run, donor, stage) and donor.digests(needs) == run.digests(needs):
            source, target = (each.path / stage for each in (donor, run))
            write_metrics(target, read_metrics(source))
            checkpoints.copy(source / "checkpoints", target / "checkpoints", run.steps(stage))
            return


def copied(run: Run, path: Location, stages: Iterable[str]) -> Run:
    """Returns the same run in another folder, with copies of some stages."""
    imported = run.policy and run.policy.imported
    given = actors.read_arrays(run.path / "policy.npz") if imported else run.given
    there = dataclasses.replace(run, path=path, given=given)
    start_or_resume(there)
    for stage in stages:
        source, target = run.path / stage, path / stage
        if not there.has(stage):
            write_metrics(target, read_metrics(source))
            if (inputs := read_inputs(source)) is not None:
                write_inputs(target, inputs)
            checkpoints.copy(source / "checkpoints", target / "checkpoints", run.steps(stage))
    return there
