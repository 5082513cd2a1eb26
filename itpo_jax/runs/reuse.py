"""Copies a trained stage from another run, where training it again would give the same."""

import shutil
from collections.abc import Sequence
from typing import Any

from itpo_jax import remote
from itpo_jax.runs.folder import Run
from itpo_jax.settings import flatten


def depends_on(run: Run, stage: str) -> dict[str, Any]:
    """All that decides a stage's weights."""
    settings = flatten(run.settings)
    found = {
        "data": run.fingerprint,
        "action bounds": (run.spaces.action_low, run.spaces.action_high),
        "seed": run.seed,
        "precision": run.settings.precision,
        **{name: value for name, value in settings.items() if name.startswith(f"{stage}.")},
    }
    rewards = {name: settings[name] for name in ("reward_scale", "reward_shift")}
    if stage == run.agent_name:
        policy = run.policy and run.policy.digest
        return (
            found | rewards | {"agent": stage, "policy": policy, "discount": settings["discount"]}
        )
    found["held_out"] = run.settings.held_out
    if stage == "reward":
        return found | rewards
    if stage == "meanflow" and run.settings.meanflow.tilt:
        return depends_on(run, run.agent_name) | found
    return found


def obstacle(run: Run, donor: Run, stage: str) -> str | None:
    """Why the donor's stage will not do; None if it will."""
    if not donor.has(stage):
        return "it has not trained one"
    asked, stored = depends_on(run, stage), depends_on(donor, stage)
    if stage == "meanflow" and run.settings.meanflow.tilt and asked["agent"] != stored.get("agent"):
        return "the tilt ties it to a policy (--meanflow.tilt=0 in both runs would share it)"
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
