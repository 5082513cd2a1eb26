"""Measures the mean returns of the full-size generated data, on the first tenth of each piece.

python -m experiments.measurements.full_size [BODY ...]
"""

import sys

import numpy as np

from experiments.measurements import study
from itpo_jax.data.generate import full_size
from itpo_jax.envs.bodies import BODIES
from itpo_jax.envs.tasks import OWN_TASKS
from itpo_jax.reports.text import markdown

KINDS = ("random", "medium-replay", "medium", "expert", "full-replay")
# Of D4RL's v2 files, from public logs. We found none for the rest.
D4RL = {
    "halfcheetah": {"medium-replay": 3093, "medium": 4770, "expert": 10656},
    "hopper": {"medium-replay": 467, "medium": 1422, "expert": 3511},
    "walker2d": {"medium-replay": 683, "medium": 2852, "expert": 4921},
}


def mean_return(body: str, kind: str) -> float:
    total = np.zeros(2)
    for piece in full_size.pieces(body, kind):
        first = piece._replace(rows=max(piece.rows // 10, 2000))
        rows = full_size.generate(OWN_TASKS[f"{body}-{kind}-v2"], first, f"{body}-{kind}")
        ends = 1 + np.flatnonzero(rows["terminals"] + rows["timeouts"])
        if not rows["terminals"][-1] and np.diff([0, *ends])[-1] < 1000:  # cut short by us
            ends = ends[:-1]
        total += np.array([rows["rewards"][: ends[-1]].sum(), len(ends)]) * piece.rows / ends[-1]
    return float(total[0] / total[1])


def table() -> str:
    def cell(ours: float, theirs: int | None) -> str:
        return f"{ours:,.0f}" + (f" ({theirs:,}; {ours / theirs - 1:+.0%})" if theirs else "")

    found = {row["task"]: row["return"] for row in study.read("full_size")}
    rows = [
        [body, *(cell(found[f"{body}-{kind}"], D4RL[body].get(kind)) for kind in KINDS)]
        for body in D4RL
    ]
    return markdown(["Body", *KINDS], rows)


if __name__ == "__main__":
    for name in sys.argv[1:] or BODIES:
        means = [{"task": f"{name}-{kind}", "return": mean_return(name, kind)} for kind in KINDS]
        study.update("full_size", (row | study.provenance() for row in means))
