"""Keeps a stage's inputs.json, which names the weights of other stages that it was trained on."""

import dataclasses
from pathlib import Path

from itpo_jax.store.files import Record


@dataclasses.dataclass(frozen=True)
class _Inputs(Record):
    rests_on: dict[str, str]  # a digest for each stage


def write_inputs(stage: Path, digests: dict[str, str]) -> None:
    _Inputs(digests).write(stage / "inputs.json")


def read_inputs(stage: Path) -> dict[str, str] | None:
    """Returns the digests, or None if the stage has no record of them."""
    path = stage / "inputs.json"
    return _Inputs.read(path).rests_on if path.exists() else None
