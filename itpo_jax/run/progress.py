"""Finds what a run has finished. That is never stored, but derived from what each part rests on."""

import dataclasses
from collections.abc import Collection

from itpo_jax.run.provenance import read_inputs, write_inputs
from itpo_jax.run.record import Run
from itpo_jax.run.stages import checked_stages, critic_stages, stages_of, wanted_stages
from itpo_jax.run.summary import SafetyCheck
from itpo_jax.store import checkpoints
from itpo_jax.store.files import remove
from itpo_jax.world import SAMPLERS


def _fits_its_inputs(run: Run, stage: str) -> bool:
    needs = stages_of(run)[stage].needs
    return not needs or read_inputs(run.path / stage) in (None, run.digests(needs))


def is_trained(run: Run, stage: str) -> bool:
    """Returns whether a stage is whole, and was trained on the weights that the run has now."""
    needs = stages_of(run)[stage].needs
    return (
        run.has(stage)
        and all(is_trained(run, each) for each in needs)
        and _fits_its_inputs(run, stage)
    )


def require_undamaged(run: Run) -> None:
    """Keeps changed weights that have no checksum of their own from passing for a new training."""
    if (run.path / "summary.json").exists():
        trained = (name for name in stages_of(run) if run.has(name))
        run.require_intact(
            [
                x
                for x in trained
                if not checkpoints.has_checksum(run.path / x / "checkpoints", run.steps(x))
            ]
        )


def can_be_checked(run: Run, sampler: str) -> bool:
    return all(is_trained(run, each) for each in checked_stages(run, sampler))


def can_run_algorithm_1(run: Run, sampler: str) -> bool:
    return all(is_trained(run, each) for each in critic_stages(run, sampler))


def _rests_on(run: Run, sampler: str, check: SafetyCheck) -> list[str]:
    return (critic_stages if check.is_outdated else checked_stages)(run, sampler)


def current_checks(run: Run) -> dict[str, SafetyCheck]:
    """Returns the safety checks that were made on the weights which the run has now."""
    stored = run.summary().trust if (run.path / "summary.json").exists() else {}
    return {
        sampler: check
        for sampler, check in stored.items()
        if all(is_trained(run, each) for each in _rests_on(run, sampler, check))
        and check.rests_on in (None, run.digests(_rests_on(run, sampler, check)))
    }


def begin(run: Run, stage: str) -> None:
    """Withdraws what rests on a stage's weights before they change, and notes their inputs."""
    if (path := run.path / "summary.json").exists():
        summary = run.summary()
        kept = {k: v for k, v in summary.trust.items() if stage not in _rests_on(run, k, v)}
        alone = [name for name in summary.paper_only if stage not in critic_stages(run, name)]
        if kept or alone:
            dataclasses.replace(summary, trust=kept, paper_only=alone).write(path)
        else:
            remove(path)
    for name, other in stages_of(run).items():
        folder = run.path / name
        if stage in other.needs and folder.exists() and read_inputs(folder) is None:
            write_inputs(folder, {})  # unknown, so it will not pass for current
    if not _fits_its_inputs(run, stage):
        checkpoints.discard(run.path / stage / "checkpoints")
    if needs := stages_of(run)[stage].needs:
        write_inputs(run.path / stage, run.digests(needs))


def is_finished(run: Run, parts: Collection[str], paper_only: bool = False) -> bool:
    """Returns whether training for these samplers and planners would have nothing left to do."""
    if not (run.path / "summary.json").exists():
        return False
    if run.acts_by:
        return is_trained(run, run.agent_name)
    done = run.summary().paper_only if paper_only else []
    checks = current_checks(run).items()
    done += [name for name, check in checks if paper_only or not check.is_outdated]
    stages = wanted_stages(run, parts, paper_only)
    return SAMPLERS.keys() & parts <= {*done} and all(is_trained(run, name) for name in stages)
