"""Result files, sorted into cells: one controller on one dataset, over its training seeds."""

import dataclasses
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from itpo_jax.errors import ItpoError, require, warn
from itpo_jax.reports.result import controller_name
from itpo_jax.runs import evaluation
from itpo_jax.runs.control_settings import ControlSettings
from itpo_jax.runs.stage import read_log
from itpo_jax.storage import read_json

Result = dict[str, Any]
_INCIDENTAL = ("parallel", "chunk")  # these change only the rounding


@dataclasses.dataclass(frozen=True, order=True)
class Data:
    source: str
    task: str
    name: str
    fingerprint: str
    verified: bool  # D4RL's own file for this task, by its checksum
    unit: str  # scores or returns

    @property
    def label(self) -> str:
        task = self.task.removesuffix("-v2")
        named = self.source in ("file", "d4rl") and self.name not in (self.task, task)
        return f"{task} ({self.kind}{f' {self.name}' * named})"

    @property
    def kind(self) -> str:
        return "d4rl, unverified" if self.source == "d4rl" and not self.verified else self.source


@dataclasses.dataclass(frozen=True)
class Cell:
    data: Data
    agent: str  # with its preset
    name: str
    varied: dict[str, Any]  # the settings that tell it from others of its name
    pairs: dict[int, np.ndarray]  # by training seed: [episodes, 2], base then adapted
    results: list[Result]

    @property
    def label(self) -> str:
        return ", ".join(
            [self.name, *(f"{k}={v}" for k, v in self.varied.items() if v is not None)]
        )

    @property
    def by_seed(self) -> np.ndarray:
        """[seeds, 2]."""
        return np.array([each.mean(0) for each in self.pairs.values()])

    def gain(self) -> dict[str, Any]:
        """Over the training seeds; with only one, over its episodes."""
        if len(self.pairs) > 1:
            return evaluation.paired_gain(*self.by_seed.T) | {"over": f"{len(self.pairs)} seeds"}
        (pairs,) = self.pairs.values()
        over = f"{len(pairs)} episodes of 1 seed" if len(pairs) > 1 else "none: 1 episode"
        return evaluation.paired_gain(*pairs.T) | {"over": over}

    @property
    def held(self) -> int:
        """Seeds on which the guard kept the base policy."""
        return len({r["training"]["seed"] for r in self.results if r["settings"]["leash"] == 0})

    def ms_per_step(self, side: str) -> float:
        return float(np.median([result[side]["ms_per_step"] for result in self.results]))


@dataclasses.dataclass(frozen=True)
class Study:
    cells: list[Cell]
    curves: dict[str, dict[str, list[dict[str, float]]]]  # run -> stage -> rows of metrics
    diagnostics: list[tuple[str, Result]]  # a run's name, and one of its episodes
    failures: list[Result]


def _identity(result: Result) -> tuple[Data, str, str, dict[str, Any]]:
    """Its data, agent and name, and all else that was asked for."""
    dataset, training, trial = result["dataset"], result["training"], result.get("trial")
    own_file = dataset["name"].removesuffix("-v2") == result["task"].removesuffix("-v2")
    verified = result["source"] == "d4rl" and dataset["checksum"] == "verified" and own_file
    names = result["source"], result["task"], dataset["name"], dataset["fingerprint"]
    data = Data(*names, verified, result["gain"]["of"])
    if trial:
        asked = trial["training"] | trial["control"] | {"steps": trial["steps"]}
        asked |= {f"tuned {name}": value for name, value in trial["tuned"].items()}
    else:
        asked = training["settings"] | dataclasses.asdict(ControlSettings()) | result["settings"]
        if asked["update"] == "guarded" and asked["leash"] == result["trust"]["leash"]:
            asked["leash"] = None  # the verdict's, which differs from seed to seed
    asked["max_episode_steps"] = result["environment"]["max_episode_steps"]
    name = (trial and trial["name"]) or controller_name(result)
    agent = f"{training['agent_name']} ({training['preset']})"
    return data, agent, name, {k: v for k, v in asked.items() if k not in _INCIDENTAL}


def _pairs(results: Iterable[Result], unit: str) -> dict[int, np.ndarray]:
    """An episode that several files hold counts once."""
    found: dict[int, dict[int, list[float]]] = {}
    for result in results:
        rows = zip(
            result["episode_seeds"], result["base"][unit], result["adapted"][unit], strict=True
        )
        episodes = found.setdefault(result["training"]["seed"], {})
        episodes |= {seed: pair for seed, *pair in rows}
    return {seed: np.array([*found[seed].values()], float) for seed in sorted(found)}


def cells_of(results: Sequence[Result]) -> list[Cell]:
    """Results that differ in any setting are never pooled; their labels name the difference."""
    groups: dict[tuple[Data, str, str], list[tuple[dict[str, Any], Result]]] = {}
    for result in results:
        data, agent, name, asked = _identity(result)
        groups.setdefault((data, agent, name), []).append((asked, result))
    differing: dict[str, set[str]] = {}
    for (_, _, name), members in groups.items():
        keys = {key for asked, _ in members for key in asked}
        differing.setdefault(name, set()).update(
            key for key in keys if len({asked.get(key) for asked, _ in members}) > 1
        )
    cells = []
    for (data, agent, name), members in sorted(groups.items(), key=lambda item: item[0]):
        keys_in_order = sorted(differing[name])
        alike: dict[tuple[Any, ...], list[Result]] = {}
        for asked, result in members:
            alike.setdefault(tuple(map(asked.get, keys_in_order)), []).append(result)
        for values in sorted(alike, key=lambda values: [(v is not None, v) for v in values]):
            varied = dict(zip(keys_in_order, values, strict=True))
            pairs = _pairs(alike[values], data.unit)
            cells.append(Cell(data, agent, name, varied, pairs, alike[values]))
    return cells


def _read(path: Path) -> Result:
    """One of our results, diagnostics or failures; empty for any other JSON."""
    try:
        content = json.loads(path.read_text())
    except ValueError as error:
        raise ItpoError(f"{path} is not valid JSON. Restore it, or remove it.") from error
    ours = isinstance(content, dict) and content.keys() & {"gain", "diagnostics", "trace"}
    return read_json(path, version=evaluation.FORMAT) if ours else {}


def load_study(paths: Sequence[Path]) -> Study:
    """From files, and from all that is under folders."""
    for path in paths:
        require(
            path.exists(), f"There is no {path}. Name result files, or a sweep's or run's folder."
        )
    files = sorted(
        {file for path in paths for file in (path.rglob("*.json") if path.is_dir() else [path])}
    )
    read = {file: _read(file) for file in files if not file.name.startswith(".")}
    results = [r for r in read.values() if "gain" in r and not r.get("trial", {}).get("tuning")]
    require(bool(results), "There are no results there. Run experiments.sweep or itpo_eval first.")
    failures = [record for record in read.values() if "trace" in record]
    if failures:
        warn(f"{len(failures)} trials failed and are missing from the tables.")
    try:
        cells = cells_of(results)
    except (KeyError, TypeError, ValueError) as error:
        raise ItpoError(f"A result file is damaged ({error!r}). Restore it from a copy.") from error
    stages = ("diffusion", "meanflow", "reward")
    return Study(
        cells=cells,
        curves={
            str(file.parent): {stage: read_log(file.parent / stage) for stage in stages}
            for file in files
            if file.name == "run.json"
        },
        diagnostics=[(f.parent.parent.name, r) for f, r in read.items() if "diagnostics" in r],
        failures=failures,
    )
