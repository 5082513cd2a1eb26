"""Compares every two controllers of a study, the base policies among them."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from itpo_jax.core.grouping import grouped
from itpo_jax.evaluation.statistics import paired_gain
from itpo_jax.reports.statistics import improvement, stratified
from itpo_jax.reports.study import Cell, Data, Study
from itpo_jax.reports.text import Table, Value

# A controller is the same on another plant, and whatever values its tuning chose.
_NO_OTHER_NAME = ("change", "max_episode_steps", "environment", "tuned ")


class Entrant(NamedTuple):
    """This is one controller on one dataset and one plant."""

    data: Data
    plant: tuple[str, ...]  # how that differs from others in the study
    name: str
    episodes: dict[int, dict[int, float]]  # by training seed, then by the episode's

    @property
    def runs(self) -> np.ndarray:
        return np.array([np.mean([*own.values()]) for own in self.episodes.values()])


def _plants(cells: Sequence[Cell]) -> list[tuple[str, ...]]:
    """Returns what tells each cell's environment from those of the others on its dataset."""
    described = [dataclasses.asdict(cell.results[0].environment) for cell in cells]
    differing = {key for own in described for key, x in own.items() if x != described[0][key]}
    return [
        tuple(f"{key}={x}" for key, x in own.items() if x and key in {*differing, "change"})
        for own in described
    ]


def _names(cell: Cell) -> list[str]:
    """Returns the base policy's name, and the controller's unless that is the same policy."""
    trained = [f"{k}={v}" for k, v in cell.varied.items() if v is not None and cell.trains(k)]
    label = cell.label_without(*(key for key in cell.varied if key.startswith(_NO_OTHER_NAME)))
    if cell.is_base:
        return [f"{cell.agent}: {label}"]
    return [", ".join([cell.agent, *trained]), f"{cell.agent}: {label}"]


def entrants_of(study: Study) -> list[Entrant]:
    """Returns those that played real episodes."""
    found: dict[tuple[Data, tuple[str, ...], str], dict[int, dict[int, float]]] = {}
    real = (cell for cell in study.cells if not cell.imagined)
    for data, cells in grouped(real, lambda cell: cell.data).items():
        for cell, plant in zip(cells, _plants(cells), strict=True):
            for (side, name), result in itertools.product(enumerate(_names(cell)), cell.results):
                played = zip(result.episode_seeds, result.pairs[:, side].tolist(), strict=True)
                own = found.setdefault((data, plant, name), {})
                own.setdefault(result.training.seed, {}).update(played)
    return [Entrant(*names, episodes) for names, episodes in found.items()]


def _shared(x: Entrant, y: Entrant) -> tuple[np.ndarray, str]:
    """Returns [pairs, 2] values of the same episodes: by training seed, or by episode for one."""
    seeds = [
        np.array([(own[each], y.episodes[seed][each]) for each in common])
        for seed, own in x.episodes.items()
        if (common := sorted(own.keys() & y.episodes.get(seed, {}).keys()))
    ]
    if len(seeds) == 1:
        return seeds[0], f"{len(seeds[0])} episodes of 1 seed"
    return np.array([each.mean(0) for each in seeds]), f"{len(seeds)} seeds"


def _p_value(differences: np.ndarray) -> float | None:
    if len(differences) < 2 or np.ptp(differences) <= 1e-9 * np.abs(differences).max():
        return None
    return float(scipy.stats.ttest_1samp(differences, 0).pvalue)


def _holm(values: list[float | None]) -> list[float | None]:
    """Returns p-values that allow for how many were tested (Holm, 1979)."""
    order = sorted((p, place) for place, p in enumerate(values) if p is not None)
    raised = np.maximum.accumulate([(len(order) - rank) * p for rank, (p, _) in enumerate(order)])
    found = {place: min(float(p), 1.0) for p, (_, place) in zip(raised, order, strict=True)}
    return [found.get(place) for place in range(len(values))]


def _rivals(study: Study) -> Iterator[list[tuple[Entrant, Entrant]]]:
    for own in grouped(entrants_of(study), lambda each: (each.data, each.plant)).values():
        yield [(x, y) for y, x in itertools.combinations(own, 2)]


def paired_tests(study: Study) -> Table:
    rows: list[list[Value]] = []
    for rivals in _rivals(study):
        tested = [(x, y, *shared) for x, y in rivals if len((shared := _shared(x, y))[0])]
        values = [_p_value(pairs[:, 0] - pairs[:, 1]) for _, _, pairs, _ in tested]
        for (x, y, pairs, over), *both in zip(tested, values, _holm(values), strict=True):
            gain = dataclasses.astuple(paired_gain(pairs[:, 1], pairs[:, 0]))
            shown = [p if p is None else f"{p:.2g}" for p in both]
            rows.append([", ".join([x.data.label, *x.plant]), x.name, y.name, *gain, *shown, over])
    note = (
        "X minus Y on the training seeds and episodes that both played, with Student's 95% "
        "interval and two-sided paired test. Holm's p allows for all the tests on that dataset."
    )
    header = ["Data", "X", "Y", "Difference", "Low", "High", "p", "Holm's p", "Over"]
    return Table("Paired tests", note, header, rows)


def improvements(study: Study) -> Table:
    pairs = [sorted(pair, key=lambda x: x.name)[::-1] for own in _rivals(study) for pair in own]
    rows: list[list[Value]] = []
    for names, own in grouped(pairs, lambda p: (p[0].data.suite, p[0].name, p[1].name)).items():
        tasks = [each.runs for pair in own for each in pair]
        rows.append([*names, len(own), *stratified(improvement, tasks)])
    note = (
        "The chance that a run of X beats a run of Y, on a task that both played (Agarwal et al., "
        "2021). The 95% interval resamples each one's training seeds on each task."
    )
    header = ["Source", "X", "Y", "Tasks", "Probability", "Low", "High"]
    return Table("Probability of improvement", note, header, rows)
