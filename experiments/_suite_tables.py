"""The suite's twelve sets, and the tables made from their result files."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from itpo_jax.runs import evaluation
from itpo_jax.runs.control import NO_LEASH
from itpo_jax.storage import read_json


class DataSet(NamedTuple):
    task: str
    real: bool

    @property
    def name(self) -> str:
        return f"{'sample' if self.real else 'generated'}-{self.task}"

    @property
    def broad(self) -> bool:
        return not self.real and self.task.endswith("replay")

    @property
    def seeds(self) -> tuple[int, ...]:
        return (1,) if self.real else (1, 2, 3)

    @property
    def episodes(self) -> int:
        return 20 if self.real else 10  # a real sample has one training seed only


SETS = [
    DataSet(f"{body}-{kind}", real)
    for real in (False, True)
    for kind in ("medium-replay", "medium")
    for body in ("halfcheetah", "hopper", "walker2d")
]
ETAS = (5e-7, 5e-6, 5e-5, 5e-4)  # the paper's grid for HalfCheetah and Walker2d
ABLATIONS: dict[str, tuple[str, dict[str, Any]]] = {
    "no-blend": ("critic read at step H only", {"blend": False}),
    "no-per-weight": ("no per-weight scaling", {"per_weight": False}),
    "no-anchor": ("no anchor", {"anchor": 0.0}),
    "full-rewards": ("reward weight 1", {"reward_weight": 1.0}),
    "plain-noise": ("noise scale 1", {"noise_scale": 1.0}),
    "no-ends": ("no imagined ends", {"ends": False}),
    "no-tilt": ("no tilt", {}),
}


Result = dict[str, Any]
MISSING = "not run"


def _read(results: Path, data_set: DataSet, label: str, seeds: Sequence[int]) -> list[Result]:
    """One result for each seed, or none at all: a cell never shows a part of its seeds."""
    paths = [results / data_set.name / f"{label}-seed{seed}.json" for seed in seeds]
    if all(path.exists() for path in paths):
        return [read_json(path, version=evaluation.FORMAT) for path in paths]
    if label == "no-verdict":  # not stored where the verdict changed nothing
        default = _read(results, data_set, "flowmpc", seeds)
        return default if all(run["settings"]["leash"] == NO_LEASH for run in default) else []
    return []


def tuned_eta(results: Path, data_set: DataSet) -> float | None:
    trials = {eta: _read(results, data_set, f"tuning-{eta:g}", [0]) for eta in ETAS}
    return (
        max(ETAS, key=lambda eta: trials[eta][0]["gain"]["mean"]) if all(trials.values()) else None
    )


def _pooled(runs: list[Result], side: str) -> list[float]:
    return [score for run in runs for score in run[side]["scores"]]


def _gain(runs: list[Result]) -> str:
    if not runs:
        return MISSING
    gain = evaluation.paired_gain(_pooled(runs, "base"), _pooled(runs, "adapted"))
    if all(run["settings"]["leash"] == 0 for run in runs):
        return f"{gain['mean']:.1f} (held)"
    return "{mean:+.1f} ({low:+.1f}, {high:+.1f})".format(**gain)


def _mean_gain(sets: Sequence[list[Result]]) -> str:
    if not all(sets):
        return MISSING
    return f"**{np.mean([np.mean([run['gain']['mean'] for run in runs]) for runs in sets]):+.1f}**"


def _table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def _main_table(results: Path) -> str:
    labels = ("algorithm-1", "flowmpc", "diffmpc")
    found = {each: [_read(results, each, label, each.seeds) for label in labels] for each in SETS}
    rows = []
    for data_set, columns in found.items():
        level, eta = MISSING, tuned_eta(results, data_set)
        if scores := _pooled(columns[1], "base"):
            base = evaluation.paired_gain([0.0] * len(scores), scores)
            level = f"{base['mean']:.1f} ± {base['high'] - base['mean']:.1f}"
        by_seed = ", ".join(_gain([run]).split()[0] for run in columns[1])
        rows.append(
            [data_set.name, level, f"{eta:.0e}" if eta else "", *map(_gain, columns), by_seed]
        )
    for broad, name in {True: "**mean, 3 broad**", False: "**mean, 9 narrow**"}.items():
        columns_of_sets = zip(*(found[each] for each in SETS if each.broad == broad), strict=True)
        rows.append([name, "", "", *map(_mean_gain, columns_of_sets), ""])
    header = ["Set", "Base score", "η", "Algorithm 1", "Guarded FlowMPC", "Guarded DiffMPC"]
    return _table([*header, "FlowMPC by seed"], rows)


def _parts_table(results: Path) -> str:
    broad = [data_set for data_set in SETS if data_set.broad]
    variants = {"no-verdict": "all parts"} | {label: text for label, (text, _) in ABLATIONS.items()}
    rows = [
        [text, *(_gain(_read(results, data_set, label, [1])) for data_set in broad)]
        for label, text in variants.items()
    ]
    return _table(["Update", *(data_set.task for data_set in broad)], rows)


def _verdict_table(results: Path) -> str:
    rows = []
    for data_set in SETS:
        for default in _read(results, data_set, "flowmpc", [1]):
            trust, rehearsed = default["trust"], ["", ""]
            if trust["gain"] is not None:
                rehearsed = [
                    f"{trust['gain']:+.0f} ± {trust['gain_error']:.0f}",
                    f"{trust['straying']:.1f}",
                ]
            verdict = {0: "hold", NO_LEASH: "free"}.get(trust["leash"], "short leash")
            gains = _gain([default]), _gain(_read(results, data_set, "no-verdict", [1]))
            rows.append([data_set.name, f"{trust['overfit']:.2f}", *rehearsed, verdict, *gains])
    header = ["Set", "Overfit", "Rehearsed gain", "Straying", "Verdict", "Gain"]
    return _table([*header, "Gain with no verdict"], rows)


def rewrite_page(page: Path, results: Path) -> None:
    """Fills each `<!-- name -->` ... `<!-- end -->` of the page."""
    text = page.read_text()
    for name, make in {
        "main": _main_table,
        "parts": _parts_table,
        "verdict": _verdict_table,
    }.items():
        text = re.sub(
            rf"(?s)(<!-- {name} -->\n).*?(<!-- end -->)", rf"\g<1>{make(results)}\n\2", text
        )
    page.write_text(text)
