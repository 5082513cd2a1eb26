"""The tables of other base policies and planners."""

from experiments.measurements.suite import RESULTS, interval, is_loss, run_row, run_scores
from itpo_jax.commands.benchmark.record import Benchmark
from itpo_jax.core.errors import require
from itpo_jax.core.grouping import grouped
from itpo_jax.evaluation.results import Result
from itpo_jax.evaluation.statistics import paired_gain
from itpo_jax.reports.study import Cell, load_study
from itpo_jax.reports.text import markdown


def _set(cell: Cell) -> str:
    kind = "sample" if cell.data.source == "file" else cell.data.source
    return f"{kind} {cell.data.task.partition('-')[0]}"


def _system(cell: Cell) -> tuple[bool, str, bool]:
    """Whether it is a planner, its name in the benchmark, and whether it also clones."""
    result = cell.results[0]
    planner, clones = result.settings["planner"], result.training.settings.get("tdmpc2.bc_weight")
    if planner == "itpo":
        return False, result.training.agent_name, False
    return True, "tdmpc2's planner" if planner == "tdmpc2" else str(planner), bool(clones)


def table() -> str:
    """An agent has its own figures, then those under GuardedMPC. A planner has only its own."""
    costs = Benchmark.read(RESULTS / "benchmark.json").parts["costs"]
    cells = load_study([RESULTS / "systems"]).cells
    sets, rows = sorted({_set(cell) for cell in cells}), []
    systems = dict(sorted(grouped(cells, _system).items()))
    best = max(map(run_scores, systems.values()), key=lambda runs: (len(runs), runs[:, 1].mean()))
    for (plans, name, clones), own in systems.items():
        timed = [name] if plans else [name, f"{name}, adapted"]
        results, runs = [result for cell in own for result in cell.results], run_scores(own)
        require(len(runs) == len(best), f"{name} lacks some runs. Finish systems.toml's sweep.")
        scores = {_set(cell): cell.by_seed.mean(0)[int(plans) :] for cell in own}
        behind = paired_gain(best[:, 1], runs[:, 1])
        rows.append(
            [
                name + ", with cloning" * clones,
                *(" → ".join(f"{x:.0f}" for x in scores[each]) for each in sets),
                " → ".join(f"{x:.1f}" for x in runs.mean(0)[int(plans) :]),
                interval(behind) if behind.mean else "the best",
                interval(paired_gain(*runs.T)) * (not plans),
                f"{sum(map(is_loss, results))} of {len(results)}" * (not plans),
                " → ".join(f"{costs['training'][x] / 1000:.0f}" for x in timed),
                " → ".join(f"{costs['acting'][x]['ms']:.2f}" for x in timed),
            ]
        )
    header = ["System", *sets, "Mean", "Against the best", "Gain", "Lost"]
    return markdown([*header, "Training, s", "ms per action"], rows)


def imported() -> str:
    results = [Result.read(path) for path in (RESULTS / "imported").glob("*.json")]
    results.sort(key=lambda result: (result.dataset.name, result.training.seed))
    rows = [[x.dataset.name.removesuffix(".npz"), *run_row([x])] for x in results]
    return markdown(["Log", "Seed", "The actor's score", "GuardedMPC's gain"], rows)
