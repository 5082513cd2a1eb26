"""Makes the manual's tables of scores from the studies' rows."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from experiments.measurements.study import Row, read
from itpo_jax.core.errors import require
from itpo_jax.core.grouping import grouped
from itpo_jax.envs.plants import DEVELOPMENT, PLANTS
from itpo_jax.envs.plants.plant import Plant
from itpo_jax.envs.tasks import OWN_TASKS
from itpo_jax.evaluation.statistics import paired_gain
from itpo_jax.reports.text import markdown

DEFAULT, UNCHECKED, WHOLE = "GuardedMPC", "No verdict", "All parts"
SUITE = ("generated", "samples", "near_expert")
_LOSS = -3.0  # points

# The sweep files keep their names for trials, so that finished ones stay finished.
_LABELS = {
    "No anchor": "No cloning penalty",
    "No cost of a fall": "No cost of a failure",
    "No warm start": "No fine-tuning",
    "No penalty": "No disagreement penalty",
    "No lasting errors": "No model perturbation",
    "No leash": "No trust region",
    "The warm start alone": "The fine-tuned policy alone",
}


def where(rows: Sequence[Row], **values: Any) -> list[Row]:
    return [row for row in rows if all(row[name] == value for name, value in values.items())]


def by(rows: Sequence[Row], *names: str) -> dict[Any, list[Row]]:
    return grouped(rows, lambda row: tuple(map(row.get, names)) if names[1:] else row[names[0]])


def mean(rows: Sequence[Row], name: str = "adapted") -> float:
    return float(np.mean([row[name] for row in rows]))


def gain(row: Row) -> float:
    return float(row["adapted"] - row["base"])


def adapts(row: Row) -> bool:
    return bool(row["radius"] != 0)


def is_loss(row: Row) -> bool:
    return gain(row) < _LOSS and row["high"] < 0


def interval(base: Sequence[float], adapted: Sequence[float]) -> str:
    return "{mean:+.1f} ({low:+.1f}, {high:+.1f})".format(**vars(paired_gain(base, adapted)))


def over_runs(rows: Sequence[Row]) -> str:
    return interval([row["base"] for row in rows], [row["adapted"] for row in rows])


def over_sets(rows: Sequence[Row]) -> list[str]:
    """Returns the base score, the adapted score and the gain, with each set counted once."""
    sets = by(rows, "data", "task").values()
    base, adapted = ([mean(each, name) for each in sets] for name in ("base", "adapted"))
    return [f"{np.mean(base):.1f}", f"{np.mean(adapted):.1f}", interval(base, adapted)]


def _run(row: Row) -> tuple[str, str, int]:
    return row["data"], row["task"], row["seed"]


def against(rows: Sequence[Row], others: Sequence[Row]) -> str:
    """Returns the difference from other controllers, paired by set and seed."""
    theirs = {_run(row): row["adapted"] for row in others}
    pairs = [(theirs[_run(row)], row["adapted"]) for row in rows]
    return "" if rows[0] in others else interval(*zip(*pairs, strict=True))


def run_gain(row: Row) -> str:
    """Returns one run's gain, with its interval over the episodes."""
    return f"{gain(row):+.1f} ({row['low']:+.1f}, {row['high']:+.1f})" if adapts(row) else "kept"


def base_score(rows: Sequence[Row]) -> str:
    """Returns the one base score of a run. Another kind of CPU trains other weights from a seed."""
    require(
        len({row["policy"] for row in rows} - {""}) <= 1,
        f"The results of {rows[0]['task']}, seed {rows[0]['seed']}, come from different trainings. "
        "Run their sweep again on one machine.",
    )
    return f"{rows[0]['base']:.1f}"


def _counts(rows: Sequence[Row]) -> list[str]:
    kept = sum(not adapts(row) for row in rows)
    return [str(count) for count in (len(rows), kept, sum(map(is_loss, rows)))]


def by_set(study: str) -> str:
    def name(kind: str, task: str, agent: str) -> str:
        own = task.removeprefix("itpo/") if kind in ("plant", "neorl2") else f"{kind} {task}"
        return own if agent == "rebrac" else f"{own}, from {agent}"

    rows = [
        [
            name(*key),
            f"{mean(own, 'base'):.1f}",
            f"{mean(own):.1f}",
            "; ".join(map(run_gain, own)),
        ]
        for key, own in by(read(study), "data", "task", "agent").items()
    ]
    return markdown(["Set", "Base", DEFAULT, "Gain of each training"], rows)


def plants() -> str:
    rows = [
        [
            name,
            "development" if name in DEVELOPMENT else "report",
            "network" if plant.learned else "PID",
            ", ".join(trait for trait, has in _traits(plant).items() if has),
            f"{100 * (x['log'] - x['random']) / (x['best'] - x['random']):.0f}",
        ]
        for name, plant in PLANTS.items()
        for x in where(read("best_known"), task=name)
    ]
    return markdown(["--env", "Set", "Logged under", "Has", "The log's score"], rows)


def _traits(plant: Plant) -> dict[str, bool]:
    return {
        "set points": bool(plant.goals[0]),
        "noise": any(plant.noise),
        "a disturbance": bool(plant.disturbance.std),
        "a delay": bool(plant.delay),
    }


def algorithm_1() -> str:
    rows = [
        [name, f"{mean(own, 'base'):.1f}", over_runs(own), str(sum(map(is_loss, own)))]
        for name, own in sorted(by(read("algorithm_1"), "controller").items(), reverse=True)
    ]
    return markdown(["Controller", "Base", "Gain", "Lost"], rows)


def _each_run(rows: Sequence[Row], columns: dict[str, str], cell: Callable[[Row], str]) -> str:
    lines = []
    for (kind, task, seed), own in sorted(by(rows, "data", "task", "seed").items()):
        named = {row["controller"]: row for row in own}
        cells = (cell(named[name]) for name in columns)
        lines.append([f"{kind} {task}", str(seed), base_score(own), *cells])
    return markdown(["Set", "Seed", "Base", *columns.values()], lines)


def paper_form() -> str:
    names = ("Residual", "Paper's form, small", "Paper's form, large")
    rows = read("paper_form", "paper_form_walker")
    return _each_run(rows, {x: x for x in names}, lambda x: f"{gain(x):+.1f}; {x['rmse']:.2f}")


def inner_step() -> str:
    rows = [
        [x["controller"], *(f"{x[name] / x['shift']:.2f}" for name in ("fewer", "slower"))]
        for x in read("inner_step")
    ]
    return markdown(["Optimizer", "With M / 8", "With η / 10"], rows)


def strong() -> str:
    columns = {"Algorithm 1": "FlowMPC, tuned", DEFAULT: DEFAULT, UNCHECKED: "With no safety check"}
    return _each_run(read("strong", "strong_walker"), columns, run_gain)


def other_runs() -> str:
    antmaze = by(where(read("antmaze"), controller=DEFAULT), "task")
    groups = {
        "The demo": where(read("demo"), controller=f"{DEFAULT} (meanflow)"),
        "The paper's network sizes": where(read("paper_sizes"), controller=DEFAULT),
        "Imported actors": read("imported"),
        **dict(sorted(antmaze.items(), reverse=True)),
    }
    rows = [
        [name, f"{mean(own, 'base'):.1f}", f"{mean(own):.1f}", *_counts(own)]
        for name, own in groups.items()
    ]
    return markdown(["", "Base", DEFAULT, "Runs", "Kept", "Lost"], rows)


def variants() -> str:
    runs = read(*SUITE)
    adapting = [row for row in where(runs, controller=DEFAULT) if adapts(row)]
    labels = {
        "No update at deployment": "--eta=0",
        "No decay": "--decay=0",
        "Act first": "--act_first",
        f"{DEFAULT} (diffusion)": "--sampler=diffusion",
    }
    rows = []
    for name, label in labels.items():
        own = [x for x in where(runs, controller=name) if _run(x) in map(_run, adapting)]
        rows.append([label, str(len(own)), against(own, adapting)])
    return markdown(["With", "Runs", "Against the default"], rows)


def parts() -> str:
    runs, rows = read("parts"), []
    for rows_of_study, note in (
        (where(runs, data="sample"), ""),
        (where(runs, data="generated"), ", generated sets"),
        (read("anchor"), ", the demo's set"),
        (read("long"), ", 30,000 steps"),
    ):
        named = by(rows_of_study, "controller")
        for name, own in sorted(named.items(), key=lambda pair: -mean(pair[1])):
            if name != WHOLE:
                counts = str(len(own)), *(str(sum(map(is_loss, x))) for x in (own, named[WHOLE]))
                label = _LABELS.get(name, name) + note
                rows.append([label, against(own, named[WHOLE]), counts[0], " / ".join(counts[1:])])
    return markdown(["Controller", "Against all parts", "Runs", "Lost, without / with"], rows)


def planners(times: dict[str, Any]) -> str:
    warm, cold = (by(read(name), "controller") for name in ("planners", "planners_cold"))
    rows = []
    for name in sorted(warm, key=lambda name: (name != "itpo", name not in cold, name)):
        rows.append([_LABELS.get(name, name)])
        for runs in (warm, cold):
            own = runs.get(name)
            rows[-1] += [f"{mean(own):.1f}", against(own, runs["itpo"])] if own else ["", ""]
        rows[-1].append(f"{times[name]['ms'] / times['itpo']['ms']:.1f}×" if name in times else "")
    header = ["Planner", "From the fine-tuned policy", "Against itpo"]
    return markdown([*header, "From the base policy", "Against itpo", "Time"], rows)


def samplers(times: dict[str, Any]) -> str:
    named = by(read("samplers"), "sampler")
    rows = [
        [
            name,
            *(f"{mean(own, column):.3f}" for column in ("error_1", "error_10")),
            against(own, named["meanflow"]),
            f"{times[name]['ms'] / times['meanflow']['ms']:.1f}×",
        ]
        for name, own in sorted(named.items())
    ]
    return markdown(["Sampler", "Error after 1 step", "After 10", "Against meanflow", "Time"], rows)


def systems(costs: dict[str, Any]) -> str:
    def system(row: Row) -> tuple[bool, str, str]:
        """Returns whether it is a planner, its name in the benchmark, and a remark."""
        if row["planner"] == "itpo":
            return False, row["agent"], ""
        name = "tdmpc2's planner" if row["planner"] == "tdmpc2" else row["planner"]
        return (
            True,
            name,
            ", with cloning"
            if "bc_weight=0.0" not in row["controller"] and "bc_weight" in row["controller"]
            else "",
        )

    named = dict(sorted(grouped(read("systems"), system).items()))
    best, rows = max(named.values(), key=mean), []
    for (plans, name, remark), own in named.items():
        require(len(own) == len(best), f"{name} lacks some runs. Finish systems.toml's sweep.")
        timed = name if plans else f"{name}, adapted"
        rows.append(
            [
                name + remark,
                "" if plans else f"{mean(own, 'base'):.1f}",
                f"{mean(own):.1f}",
                against(own, best) or "the best",
                "" if plans else str(sum(map(is_loss, own))),
                f"{costs['training'][timed] / costs['training']['rebrac, adapted']:.1f}×",
                f"{costs['acting'][timed]['ms'] / costs['acting']['rebrac, adapted']['ms']:.1f}×",
            ]
        )
    header = ["System", "Alone", "With planning", "Against the best", "Lost", "Training", "Step"]
    return markdown(header, rows)


def dt() -> str:
    rows = []
    for row in read("dt"):
        (logged,) = where(read("full_size"), task=row["task"])
        own = np.mean(OWN_TASKS[f"{row['task']}-v2"].scores([logged["return"]]) or [])
        rows.append([f"{row['data']} {row['task']}", f"{own:.1f}", f"{row['base']:.1f}"])
    return markdown(["Set", "The data", "Decision Transformer"], rows)


def door() -> str:
    (row,) = read("door")
    return (
        f"On Minari's real `D4RL/door/human-v2`, one seed's base policy scores {row['base']:.1f}, "
        f"and GuardedMPC {row['adapted']:.1f}."
    )


def cloning() -> str:
    both = read("cloning"), where(read("samples"), controller=DEFAULT)
    return "On the six samples, ReBRAC scores {1:.1f} and plain cloning {0:.1f}.".format(
        *(mean(rows, "base") for rows in both)
    )
