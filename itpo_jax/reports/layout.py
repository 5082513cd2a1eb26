"""Lays a study out as the paper does, with a row for each dataset under its body's name."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import gymnasium
import numpy as np

from itpo_jax.core.grouping import grouped
from itpo_jax.envs.bodies import BODIES
from itpo_jax.envs.tasks import KINDS, OWN_TASKS
from itpo_jax.reports.study import Cell, Data, Logged, Study
from itpo_jax.reports.text import Bold, Table, Value

ABLATIONS = {
    "H": ("horizon", "the planning horizon"),
    "E": ("inner_steps", "the number of inner gradient steps"),
    "eta": ("step_size", "the inner step size"),
    "K": ("denoising", "the number of denoising steps"),
    "M": ("particles", "the number of particles"),
}
_LIMIT = "max_episode_steps"
_SCORES = (
    "Normalised scores, all measured here: the mean ± the standard deviation over training seeds, "
    "where there are several. Each row's best is bold."
)


class Entry(NamedTuple):
    mean: float
    spread: float | None = None

    @classmethod
    def of(cls, scores: np.ndarray) -> "Entry":
        return cls(float(scores.mean()), float(scores.std(ddof=1)) if len(scores) > 1 else None)

    @classmethod
    def of_estimates(cls, entries: Sequence["Entry"]) -> "Entry":
        """Returns the mean of independent estimates, with its standard error."""
        errors = [each.spread for each in entries if each.spread is not None]
        error = float(np.linalg.norm(errors)) / len(errors) if len(errors) == len(entries) else None
        return cls(float(np.mean([each.mean for each in entries])), error)

    def shown(self, digits: int) -> str:
        return " ± ".join(f"{x:.{digits}f}" for x in self if x is not None)


Grid = Mapping[Data, Mapping[str, Entry]]  # by row, then column


def _place(data: Data) -> tuple[str, int, int, str]:
    """Returns a key that sorts data in the paper's order, within each source."""
    body, _, kind = data.task.removesuffix("-v2").partition("-")
    rank = KINDS.index(kind) if kind in KINDS else list(OWN_TASKS).index(data.task)
    return data.kind, sorted([*BODIES, "antmaze"]).index(body), rank, data.name


def _rows(grid: Grid, columns: Sequence[str], *, errors: bool, average: bool) -> list[list[Value]]:
    """Returns the table's rows.

    Sources are never averaged together, nor columns that lack a dataset.
    """
    rows: list[list[Value]] = []

    def add(label: str, entries: Mapping[str, Entry]) -> None:
        texts = {name: entry.shown(4 if errors else 2) for name, entry in entries.items()}
        if not errors and len(entries) > 1:
            best = max(entry.mean for entry in entries.values())
            texts |= {name: Bold(texts[name]) for name in entries if entries[name].mean == best}
        rows.append([label, *map(texts.get, columns)])

    for source, sets in grouped(sorted(grid, key=_place), lambda data: data.kind).items():
        for body, own in grouped(sets, lambda data: data.task.partition("-")[0]).items():
            add(Bold(f"{body} ({source})"), {})
            for data in own:
                kind = data.task.removesuffix("-v2").partition("-")[2]
                alone = sum(other.task == data.task for other in own) == 1
                add(kind if alone else f"{kind}, {data.name} {data.fingerprint[:8]}", grid[data])
        counted = [grid[data] for data in sets if errors or "-random" not in data.task]
        whole = [name for name in columns if counted and all(name in row for row in counted)]
        if average and whole:
            means = {name: Entry.of_estimates([row[name] for row in counted]) for name in whole}
            add("Average", means if errors else {k: Entry(v.mean) for k, v in means.items()})
    return rows


def _table(title: str, note: str, grid: Grid, *, errors: bool = False) -> Table:
    columns = list(dict.fromkeys(name for row in grid.values() for name in row))
    rows = _rows(grid, columns, errors=errors, average=True)
    return Table(title, note, ["Dataset", *columns], rows)


def ablated(cells: Sequence[Cell], key: str) -> list[list[Cell]]:
    """Returns the groups of cells that differ in this setting alone."""

    def rest(cell: Cell) -> tuple[Data, str, str]:
        return cell.data, cell.agent, cell.label_without(key)

    numbered = (cell for cell in cells if type(cell.varied.get(key)) in (int, float))
    return [group for group in grouped(numbered, rest).values() if len(group) > 1]


def _ablation(cells: Sequence[Cell], key: str) -> Table:
    def name(cell: Cell) -> str:
        return f"{cell.agent}: {cell.label_without(key, _LIMIT)}"

    own = [cell for group in ablated(cells, key) for cell in group]
    names = sorted({name(cell) for cell in own})
    grid: dict[Data, dict[str, Entry]] = {}
    columns: dict[str, None] = {}
    for cell in sorted(own, key=lambda cell: (name(cell), cell.number(key))):
        column = f"{name(cell)}, " * (len(names) > 1) + f"{key}={cell.number(key):g}"
        grid.setdefault(_with_limit(cell), {})[column] = Entry.of(cell.by_seed[:, 1])
        columns[column] = None
    rows = _rows(grid, list(columns), errors=False, average=False)
    note = f"{'; '.join(names)}. {_SCORES}"
    return Table(f"Effect of {ABLATIONS[key][1]}", note, ["Dataset", *columns], rows)


def _scores(title: str, cells: Sequence[Cell]) -> Table:
    several = len({cell.agent for cell in cells}) > 1
    grid: dict[Data, dict[str, Entry]] = {}
    kinds = grouped(cells, lambda cell: (_with_limit(cell), cell.agent))
    for (data, agent), own in kinds.items():
        row = grid.setdefault(data, {})
        # The base comes from the controller with the most episodes.
        row[agent] = Entry.of(max(own, key=lambda c: sum(map(len, c.pairs.values()))).by_seed[:, 0])
        for cell in (cell for cell in own if not cell.is_base or len(own) > 1):
            tuned = [_LIMIT, *(name for name in cell.varied if name.startswith("tuned "))]
            shared = [other.label_without(*tuned) for other in own].count(
                cell.label_without(*tuned)
            )
            label = cell.label_without(*tuned[: 1 if shared > 1 else None])
            row[f"{agent}: " * several + label] = Entry.of(cell.by_seed[:, 1])
    return _table(title, f"{_SCORES} As in the paper, the average leaves out random data.", grid)


def _during_training(cells: Sequence[Cell]) -> Table:
    grid: dict[Data, dict[str, Entry]] = {}
    for cell in cells:
        if best := cell.best_in_training:
            name, final, highest = best
            row = grid.setdefault(_with_limit(cell), {})
            row[f"{cell.agent}: {name}, final"] = Entry.of(np.array(final))
            row[f"{cell.agent}: {name}, best during training"] = Entry.of(np.array(highest))
    note = f"{_SCORES} The best of several evaluations is chosen with hindsight, and so flatters."
    return _table("Final and best scores", note, grid)


def _with_limit(cell: Cell) -> Data:
    """Returns the cell's data, as a source of its own if its episodes had another step limit."""
    data, limit = cell.data, cell.results[0].environment.max_episode_steps
    usual = gymnasium.spec(str(OWN_TASKS[data.task].env_id)).max_episode_steps
    return data if limit == usual else dataclasses.replace(data, limit=limit)


def _errors(logged: Sequence[Logged]) -> Table:
    grid: dict[Data, dict[str, Entry]] = {}
    for data, own in grouped(logged, lambda each: each.data).items():
        kinds = grouped(own, lambda each: (each.stage, tuple(each.settings.items())))
        for (stage, settings), runs in kinds.items():
            # A preset's sizes follow the log, so name only the settings that differ on one dataset.
            others = [dict(theirs) for name, theirs in kinds if name == stage]
            named = [f"{k}={v}" for k, v in settings if any(x.get(k) != v for x in others)]
            # Runs of one seed share their models.
            rows = {each.seed: each.row for each in runs}.values()
            entries = [Entry(row["held_out_rmse"], row.get("held_out_rmse_se")) for row in rows]
            grid.setdefault(data, {})[", ".join([stage, *named])] = Entry.of_estimates(entries)
    note = (
        "Held-out RMSE after training, in the log's units: of one draw of the next state, and of "
        "the reward. Each is the mean over training seeds ± its standard error over the held-out "
        "rows, where the run logged one."
    )
    return _table("World-model and reward errors", note, grid, errors=True)


def paper_tables(study: Study) -> dict[str, Table]:
    """Returns the tables by file name.

    They cover only D4RL's task names in the real environment.
    """

    def fits(data: Data) -> bool:
        return data.task in OWN_TASKS and data.task.endswith("-v2") and data.unit == "scores"

    cells = [cell for cell in study.cells if fits(cell.data) and not cell.results[0].imagined]
    main = grouped(cells, lambda cell: "antmaze" in cell.data.task)
    return {
        "paper_scores": _scores("Scores on Gym-MuJoCo", main.get(False, [])),
        "paper_antmaze": _scores("Scores on AntMaze", main.get(True, [])),
        **{f"paper_{name}": _ablation(cells, key) for key, (name, _) in ABLATIONS.items()},
        "paper_training": _during_training(cells),
        "paper_errors": _errors([each for each in study.logged if fits(each.data)]),
    }
