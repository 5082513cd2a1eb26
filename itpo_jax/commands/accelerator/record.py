"""Stores the study in one file, and says which targets it meets."""

import dataclasses
from typing import Any, Literal

import numpy as np

from itpo_jax.commands.benchmark.device import SEEDS
from itpo_jax.reports.text import markdown
from itpo_jax.store.files import Record

SIDES = ("base", "paper", "guarded")  # the keys of an evaluation's scores


@dataclasses.dataclass(frozen=True, kw_only=True)
class Outcome:
    state: Literal["done", "stopped", "failed"]
    seconds: float  # over all its pieces
    found: dict[str, Any] = dataclasses.field(default_factory=dict)
    output: str = ""  # the last lines, where they are the finding or the fault


@dataclasses.dataclass(frozen=True, kw_only=True)
class Study(Record):
    rehearsal: bool
    jobs: dict[str, Outcome]

    def found(self, job: str) -> dict[str, Any]:
        return self.jobs[job].found if job in self.jobs else {}


def targets(study: Study) -> str:
    """Returns the table of the targets that have been measured, if any has."""
    rows = []

    def add(what: str, found: float, bound: float, at_least: bool = False) -> None:
        met = "yes" if (found >= bound if at_least else found <= bound) else "no"
        rows.append(
            [what, f"{found:.3g}", f"{'at least' if at_least else 'at most'} {bound:g}", met]
        )

    if times := study.found("step").get("times"):
        add("DiffMPC's step, ms", times["float32"]["ms"], 10)
    if times := study.found("torch").get("times"):
        add("Speed over torch.compile", times["compiled"]["ms"] / times["float32"]["ms"], 1.5, True)
    if times := study.found("seeds"):
        one = times["1 seed"]["ms"]
        add("A million ReBRAC updates, minutes", one * 1e6 / 60_000, 3)
        add(f"Time of {SEEDS} seeds over one's", times[f"{SEEDS} seeds"]["ms"] / one, 2)
    return markdown(["Target, for an H100", "Measured", "Wanted", "Met"], rows) if rows else ""


def describe(study: Study) -> str:
    jobs = [[name, each.state, f"{each.seconds:.0f}"] for name, each in study.jobs.items()]
    scores = [
        [name, *(f"{np.mean(x):.1f}" if x else "" for x in map(each.found.get, SIDES))]
        for name, each in study.jobs.items()
        if "paper" in each.found
    ]
    parts = [markdown(["Job", "State", "Seconds"], jobs)]
    if study.rehearsal:
        parts.insert(0, "A rehearsal at tiny sizes: its figures measure nothing.")
    if measured := targets(study):
        parts.append(measured)
    if scores:
        parts.append(markdown(["Generated Walker2d", "Base", "DiffMPC", "GuardedMPC"], scores))
    return "\n\n".join(parts)
