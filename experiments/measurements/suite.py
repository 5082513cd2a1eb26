"""The tables of the suite's committed results."""

from pathlib import Path

import numpy as np

from itpo_jax.core.errors import require
from itpo_jax.evaluation.results import Interval, Result
from itpo_jax.evaluation.statistics import paired_gain
from itpo_jax.reports.result import is_doubtful
from itpo_jax.reports.study import Cell, load_study
from itpo_jax.reports.text import markdown

ROOT = Path(__file__).parents[2]
RESULTS = ROOT / "experiments" / "results"
SUITE = {"generated": "generated", "samples": "sample", "near_expert": "near-expert"}
_LOSS = -3.0  # points


def _suite() -> dict[str, dict[str, dict[str, Cell]]]:
    """By kind of set, then set, then controller."""
    found: dict[str, dict[str, dict[str, Cell]]] = {}
    for folder, kind in SUITE.items():
        for cell in load_study([RESULTS / folder]).cells:
            task = cell.data.task.removesuffix("-v2").removesuffix("-expert")
            found.setdefault(kind, {}).setdefault(f"{kind} {task}", {})[cell.name] = cell
    return found


def interval(gain: Interval) -> str:
    return "{mean:+.1f} ({low:+.1f}, {high:+.1f})".format(**vars(gain))


def is_loss(result: Result) -> bool:
    return result.gain.mean < _LOSS and (result.gain.high or 0) < 0


def run_row(both: list[Result]) -> list[str]:
    # A row gives one base score, but another kind of CPU trains other weights from one seed.
    bases = {(x.training.weights or {}).get(x.training.agent_name) for x in both} - {None}
    require(
        len(bases) <= 1,
        f"The results of {both[0].task}, seed {both[0].training.seed}, come from different "
        "trainings. Run their sweep again on one machine.",
    )
    gains = ["held" if x.settings["leash"] == 0 else interval(x.gain) for x in both]
    return [str(both[0].training.seed), f"{both[0].pairs[:, 0].mean():.1f}", *gains]


def _main(sets: dict[str, dict[str, Cell]]) -> str:
    rows = [
        [name, *run_row(list(both))]
        for name, cells in sets.items()
        for both in zip(
            by_seed(cells["GuardedMPC"]), by_seed(cells["GuardedMPC (diffusion)"]), strict=True
        )
    ]
    return markdown(["Set", "Seed", "Base score", "GuardedMPC's gain", "With diffusion"], rows)


def run_scores(cells: list[Cell]) -> np.ndarray:
    """[runs, 2], by set and then seed, so that they pair with another controller's."""
    by_set = sorted(cells, key=lambda cell: (cell.data.source, cell.data.task))
    return np.concatenate([cell.by_seed for cell in by_set])


def by_seed(cell: Cell) -> list[Result]:
    return sorted(cell.results, key=lambda result: result.training.seed)


def _over_sets(sets: list[np.ndarray]) -> list[str]:
    """Returns the base score, the adapted score and the gain, from each set's [runs, 2] scores."""
    base, adapted = np.transpose([runs.mean(0) for runs in sets])
    return [f"{base.mean():.1f}", f"{adapted.mean():.1f}", interval(paired_gain(base, adapted))]


def _means(suite: dict[str, dict[str, dict[str, Cell]]]) -> str:
    groups = {kind: list(sets.values()) for kind, sets in suite.items()}
    groups["generated and sample"] = groups["generated"] + groups["sample"]
    rows = []
    for kind, sets in groups.items():
        for method in ("GuardedMPC", "GuardedMPC (diffusion)"):
            results = [result for cells in sets for result in cells[method].results]
            lost = sum(map(is_loss, results))
            held = sum(x.settings["leash"] == 0 for x in results)
            scores = _over_sets([cells[method].by_seed for cells in sets])
            rows.append(
                [f"{len(sets)} {kind}", method, *scores, *map(str, (len(results), held, lost))]
            )
    return markdown(["Sets", "Controller", "Base", "Adapted", "Gain", "Runs", "Held", "Lost"], rows)


def every_run(others: dict[str, list[tuple[float, float]]]) -> str:
    """Pools the twelve sets' runs with other trainings' base and adapted scores, by set."""
    suite = _suite()
    sets = [
        np.concatenate([cells["GuardedMPC"].by_seed, others[name]])
        for name, cells in (suite["generated"] | suite["sample"]).items()
    ]
    gains = np.diff(np.concatenate(sets))
    row = [str(len(sets)), str(len(gains)), *_over_sets(sets), f"{gains.min():+.1f}"]
    return markdown(["Sets", "Runs", "Base", "GuardedMPC", "Gain", "Worst run's gain"], [row])


def _verdicts(sets: dict[str, dict[str, Cell]]) -> str:
    rows = []
    for name, cells in sets.items():
        for result in by_seed(cells["No verdict"]):
            trust = result.trust
            assert trust
            judged = (
                "{gain:+.0f} ± {gain_error:.0f}".format(**vars(trust)),
                f"{trust.disagreement:.1f}",
            )
            verdict = "adapt" if trust.leash else "hold"
            rows.append(
                [
                    name,
                    str(result.training.seed),
                    f"{trust.radius:.2f}",
                    *judged,
                    verdict,
                    interval(result.gain),
                ]
            )
    header = ["Set", "Seed", "Radius", "Gain in the judge", "Disagreement", "SafetyCheck"]
    return markdown([*header, "Real gain, with no verdict"], rows)


def _beside_default(
    sets: dict[str, dict[str, Cell]], variant: str
) -> tuple[list[Result], np.ndarray, np.ndarray]:
    """Returns the variant's runs in which the guard adapts, the default's gains, and its own."""
    pairs = [
        (usual, other)
        for cells in sets.values()
        if variant in cells
        for usual, other in zip(by_seed(cells["GuardedMPC"]), by_seed(cells[variant]), strict=True)
        if usual.settings["leash"]
    ]
    usual_gains, gains = np.transpose([[x.gain.mean for x in both] for both in pairs])
    return [other for _, other in pairs], usual_gains, gains


def _acting_first(sets: dict[str, dict[str, Cell]]) -> str:
    rows = []
    for label, part in {"Broad (medium-replay)": "replay", "All": ""}.items():
        chosen = {name: cells for name, cells in sets.items() if part in name}
        runs, usual, first = _beside_default(chosen, "Act first")
        gains = f"{usual.mean():+.1f}", f"{first.mean():+.1f}", f"{first.sum() / usual.sum():.0%}"
        rows.append([label, str(len(runs)), *gains, interval(paired_gain(usual, first))])
    return markdown(
        ["Sets", "Runs", "GuardedMPC's gain", "Acting first", "Kept", "Difference"], rows
    )


def _without(sets: dict[str, dict[str, Cell]]) -> str:
    rows = []
    for name in ("No update at deployment", "No decay"):
        runs, usual, other = _beside_default(sets, name)
        gains = f"{usual.mean():+.1f}", f"{other.mean():+.1f}", interval(paired_gain(usual, other))
        rows.append([name, str(len(runs)), *gains, str(sum(map(is_loss, runs)))])
    return markdown(
        ["Controller", "Runs", "GuardedMPC's gain", "Its own", "Difference", "Lost"], rows
    )


def _errors() -> str:
    sweeps = [*SUITE, "strong", "strong_walker", "paper_sizes", "antmaze"]
    rows, cells = [], load_study([RESULTS / name for name in sweeps]).cells
    for sampler, method in (("MeanFlow", "GuardedMPC"), ("Diffusion", "GuardedMPC (diffusion)")):
        verdicts = [
            result.trust for cell in cells if cell.name == method for result in cell.results
        ]
        ratios = [
            x.error / x.ensemble_error for x in verdicts if x and x.error and x.ensemble_error
        ]
        rows.append([sampler, str(len(ratios)), f"{np.median(ratios):.3f}", f"{max(ratios):.3f}"])
    return markdown(["Sampler", "Runs", "Median", "Worst"], rows)


def _imagined(sets: dict[str, dict[str, Cell]]) -> str:
    estimates = {
        (x.dataset.fingerprint, x.training.seed): x
        for x in map(Result.read, RESULTS.glob("imagined/*/*"))
    }
    real = [result for cells in sets.values() for result in cells["No verdict"].results]
    keyed = {(x.dataset.fingerprint, x.training.seed): x.gain.mean for x in real}
    pairs = [(estimate, keyed[key]) for key, estimate in estimates.items()]
    clear = [(x, gain) for x, gain in pairs if (x.gain.low or 0) * (x.gain.high or 0) > 0]
    groups = {"All": pairs, "Its interval is clear of zero": clear}
    groups["That, and it brings no warning"] = [
        (x, gain) for x, gain in clear if not is_doubtful(x)
    ]
    rows = []
    for name, own in groups.items():
        right = sum(x.gain.mean * gain > 0 for x, gain in own)
        covered = sum((x.gain.low or 0) <= gain <= (x.gain.high or 0) for x, gain in own)
        miss = np.median([abs(x.gain.mean - gain) for x, gain in own])
        rows.append([name, *map(str, (len(own), right, covered)), f"{miss:.1f}"])
    return markdown(
        ["Estimates", "Runs", "Right sign", "Interval holds the real gain", "Median miss, points"],
        rows,
    )


def _cloning(samples: dict[str, dict[str, Cell]]) -> str:
    rows, means = [], []
    for cloning in load_study([RESULTS / "cloning"]).cells:
        name = f"sample {cloning.data.task.removesuffix('-v2')}"
        both = [
            [x.pairs[:, 0].mean() for x in by_seed(c)]
            for c in (cloning, samples[name]["GuardedMPC"])
        ]
        rows.append([name, *(", ".join(f"{x:.1f}" for x in each) for each in both)])
        means.append(list(map(np.mean, both)))
    rows.append(["Mean", *(f"{x:.1f}" for x in np.mean(means, 0))])
    return markdown(["Set", "Cloning, by seed", "ReBRAC, by seed"], rows)


def _demo() -> str:
    rows = []
    for folder in RESULTS.glob("demo/*"):
        both = [Result.read(folder / name) for name in ("flowmpc.json", "diffmpc.json")]
        rows.append(run_row(both))
    rows.sort(key=lambda row: int(row[0]))
    return markdown(["Seed", "Base score", "GuardedMPC's gain", "With diffusion"], rows)


def tables() -> dict[str, str]:
    suite = _suite()
    sets = {name: cells for own in suite.values() for name, cells in own.items()}
    return {
        "means": _means(suite),
        "main": _main(sets),
        "cloning": _cloning(suite["sample"]),
        "demo": _demo(),
        "verdict": _verdicts(sets),
        "first": _acting_first(sets),
        "without": _without(sets),
        "errors": _errors(),
        "imagined": _imagined(sets),
    }
