"""Makes the manual's table of the report plants, which played no part in the default's design."""

from collections.abc import Sequence

import numpy as np

from experiments.measurements.study import Row, read
from experiments.measurements.tables import adapts, by, gain, mean, over_runs
from itpo_jax.reports.text import markdown

_BEST = 100.0  # the score of a plant's best known controller


def closed(rows: Sequence[Row]) -> float:
    """Returns the share of the way from the base policy's mean score to the best known.

    It is at most 1, so that a plant with a tiny gap cannot lift the mean.
    """
    return min((mean(rows) - mean(rows, "base")) / (_BEST - mean(rows, "base")), 1)


def held_out() -> str:
    runs = read("plants")
    plants = by(runs, "task")
    rows = [
        [
            task.removeprefix("itpo/"),
            *(f"{mean(own, name):.1f}" for name in ("base", "adapted")),
            over_runs(own),
            f"{closed(own):.0%}",
            f"{sum(not adapts(x) for x in own)} of {len(own)}",
            f"{min(map(gain, own)):+.1f}",
        ]
        for task, own in plants.items()
    ]
    header = ["Plant", "Base", "GuardedMPC", "Gain", "Gap closed", "Kept", "Worst run"]
    lost = (sum(gain(x) < -points for x in runs) for points in (3, 10))
    share = np.mean([closed(own) for own in plants.values()])
    return (
        f"{markdown(header, rows)}\n\nOf {len(runs)} runs, "
        + "{} lose over 3 points and {} over 10. ".format(*lost)
        + f"The mean plant closes {share:.0%} of its gap."
    )
