"""A study is one CSV table in experiments/results, with a row for each run of a controller."""

import csv
import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from itpo_jax.core.errors import require
from itpo_jax.core.files import atomic
from itpo_jax.core.grouping import grouped
from itpo_jax.evaluation.statistics import paired_gain
from itpo_jax.store.versions import hardware, versions

ROOT = Path(__file__).parents[2]
RESULTS = ROOT / "experiments" / "results"
_NAMES = ("data", "task", "agent", "controller", "change")
_PROVENANCE = ("commit", "machine")
_TEXT = ("policy", *_PROVENANCE)  # a digest can look like a number

Row = dict[str, Any]


def _parsed(name: str, text: str) -> Any:
    try:
        return text if name in _TEXT else json.loads(text)
    except ValueError:
        return text or None


def _written(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    return json.dumps(value) if isinstance(value, list) else "" if value is None else str(value)


def read(*studies: str) -> list[Row]:
    """Returns the rows of these studies, with numbers as numbers and an empty cell as None."""
    rows: list[Row] = []
    for study in studies:
        with (RESULTS / f"{study}.csv").open(newline="") as file:
            rows += ({k: _parsed(k, text) for k, text in x.items()} for x in csv.DictReader(file))
    return rows


def existing(study: str) -> list[Row]:
    return read(study) if (RESULTS / f"{study}.csv").exists() else []


def write(study: str, rows: Sequence[Row]) -> None:
    """Replaces a study's table. A column that is empty in every row is left out."""
    names = dict.fromkeys(k for row in rows for k, value in row.items() if value is not None)
    header = [*(name for name in names if name not in _PROVENANCE), *_PROVENANCE]
    with atomic(RESULTS / f"{study}.csv") as path, path.open("w", newline="") as file:
        lines = ([_written(row.get(name)) for name in header] for row in rows)
        csv.writer(file, lineterminator="\n").writerows([header, *lines])


def _key(row: Row) -> tuple[Any, ...]:
    return *(row.get(name) or "" for name in _NAMES), row.get("seed") or 0


def update(study: str, rows: Iterable[Row]) -> None:
    """Adds rows to a study's table. Each replaces the one of the same data, controller and seed."""
    new = grouped(rows, _key)
    twice = [key for key, same in new.items() if len(same) > 1]
    require(not twice, f"Several results would share a row: {twice[:3]}. Name their grids apart.")
    by_key = {_key(row): row for row in existing(study)} | {k: same[0] for k, same in new.items()}
    write(study, [by_key[key] for key in sorted(by_key)])


def provenance(found: Mapping[str, Any] | None = None) -> Row:
    """Returns the `commit` and `machine` of a result's `versions`, or else of this process."""
    found = found or versions() | hardware() | {"device": jax.devices()[0].device_kind}
    cpu = f"{found['cpu']}, {found['cores']} cores" if "cpu" in found else "CPU not recorded"
    device = "" if found["device"] == "cpu" else f"{found['device']}; "
    return {"commit": found.get("commit"), "machine": f"{device}{cpu}; JAX {found['jax']}"}


def scores(base: Sequence[float], adapted: Sequence[float]) -> Row:
    """Returns the mean scores of paired episodes, and the 95% interval of their difference."""
    gain = paired_gain(base, adapted)
    means = {"base": float(np.mean(base)), "adapted": float(np.mean(adapted))}
    return {"episodes": len(base), **means, "low": gain.low, "high": gain.high}
