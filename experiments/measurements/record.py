"""Enters result files, or a benchmark's file, into a study's table.

python -m experiments.measurements.record STUDY PATH [PATH ...]

A path is a result, or a folder of results or runs. Runs add their sampler's held-out RMSE.
"""

import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from experiments.measurements import study
from experiments.measurements.study import Row
from itpo_jax.commands.benchmark.record import Benchmark
from itpo_jax.data.dataset import FULL_SIZE
from itpo_jax.envs.plants import PLANTS
from itpo_jax.evaluation.results import Result
from itpo_jax.reports.result import is_doubtful
from itpo_jax.reports.study import Cell, load_study
from itpo_jax.run.record import open_run


def data_kind(source: str, name: str) -> str:
    """Returns what the manual calls this kind of data."""
    if name in PLANTS:
        return "plant"
    if source == "generated":
        return "full-size" if name.endswith(FULL_SIZE) else "generated"
    kinds = {"sample": "sample", "tqc": "near-expert", "sac": "SAC log"}
    return kinds.get(Path(name).stem.rpartition("-")[2], source)


def _listed(settings: Mapping[str, object]) -> str:
    return " ".join(f"{name}={value}" for name, value in settings.items())


def row_of(result: Result, controller: str) -> Row:
    training, check, settings = result.training, result.trust, result.settings
    row: Row = {
        "data": data_kind(result.source, result.dataset.name),
        "task": result.task.removesuffix("-v2"),
        "agent": training.agent_name,
        "controller": controller,
        "change": result.environment.change,
        "seed": training.seed,
        **study.scores(*result.pairs.T.tolist()),
        **{name: settings[name] for name in ("planner", "sampler")},
        "tuned": _listed(result.trial.tuned if result.trial else {}) or None,
        "radius": settings["leash"],  # 0 kept the base policy
        "policy": training.policy or (training.weights or {}).get(training.agent_name),
    }
    if check and settings["update"] == "guarded":
        row |= {"check": check.reason.value, "allowed": check.leash}
        row |= {"error": check.error, "ensemble_error": check.ensemble_error}
    if result.imagined:
        row["doubtful"] = int(is_doubtful(result))
    return row | study.provenance(result.versions)


def name_of(result: Result, cell: Cell) -> str:
    """Returns the controller's name, with the training settings that tell it from its namesakes."""
    training = result.trial.training if result.trial else {}
    return f"{cell.name} {_listed({k: v for k, v in training.items() if k in cell.varied})}".strip()


def rows_of(paths: Sequence[Path]) -> Iterator[Row]:
    """Yields a row for each result that is no tuning candidate."""
    runs = [open_run(file.parent) for path in paths for file in path.rglob("summary.json")]
    errors = {
        digest: run.summary().stages[name].get("held_out_rmse")
        for run in runs
        for name, digest in run.digests(run.summary().samplers).items()
    }
    for cell in load_study(paths).cells:
        for result in cell.results:
            sampler = (result.training.weights or {}).get(str(result.settings["sampler"]), "")
            yield row_of(result, name_of(result, cell)) | {"rmse": errors.get(sampler)}


def _leaves(part: Any, path: str = "") -> Iterator[Row]:
    if not isinstance(part, dict):
        yield {"name": path, "value": part}
    elif part.keys() == {"ms", "low", "high"}:
        yield {"name": path, **part}
    else:
        for name, inner in part.items():
            yield from _leaves(inner, f"{path}/{name}")


def benchmark_rows(benchmark: Benchmark) -> list[Row]:
    """Returns a row for each time, with its lowest and highest round, and for each other figure."""
    where = study.provenance(benchmark.machine)
    return [row | {"name": row["name"][1:]} | where for row in _leaves(benchmark.parts)]


def benchmark_parts() -> dict[str, Any]:
    """Returns the committed benchmark in the layout of its own file."""
    parts: dict[str, Any] = {}
    for row in study.read("benchmark"):
        *path, name = row["name"].split("/")
        inner = parts
        for each in path:
            inner = inner.setdefault(each, {})
        inner[name] = row["value"] if row["ms"] is None else row
    return parts


def main(name: str, *paths: str) -> None:
    if name != "benchmark":
        study.update(name, rows_of(list(map(Path, paths))))
        return
    for benchmark in map(Benchmark.read, map(Path, paths)):
        kept = [x for x in study.existing(name) if x["name"].split("/")[0] not in benchmark.parts]
        study.write(name, [*kept, *benchmark_rows(benchmark)])


if __name__ == "__main__":
    main(*sys.argv[1:])
