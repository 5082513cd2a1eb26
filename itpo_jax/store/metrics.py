"""Keeps a stage's metrics.jsonl, which has one row of losses and held-out errors on each line."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import msgspec

from itpo_jax.core.errors import ItpoError
from itpo_jax.store.files import replacing

Row: TypeAlias = dict[str, int | float]  # always with the "step"


def write_metrics(stage: Path, rows: Sequence[Row]) -> None:
    with replacing(stage / "metrics.jsonl") as file:
        file.write_text("".join(json.dumps(row) + "\n" for row in rows))


def read_metrics(stage: Path) -> list[Row]:
    """Returns a stage's metrics, without a last line that a kill cut short."""
    path = stage / "metrics.jsonl"
    lines = path.read_bytes().splitlines(keepends=True) if path.exists() else []
    try:
        return [msgspec.json.decode(line, type=Row) for line in lines if line.endswith(b"\n")]
    except msgspec.DecodeError as error:
        raise ItpoError(f"{path} is damaged ({error}). Restore it from a copy.") from error
