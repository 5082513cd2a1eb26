"""Sets the paper's printed scores beside those of runs on D4RL's own files."""

import csv
from pathlib import Path

import numpy as np

from itpo_jax.reports.layout import ABLATIONS, Entry, ablated
from itpo_jax.reports.study import Study
from itpo_jax.reports.text import Table, Value

_ONLY = (
    "Only for runs on checksum-verified D4RL files. Quoted values are printed in Deb, Wright and "
    "Banerjee (arXiv:2603.22430) and were not measured here."
)


def _printed(name: str) -> list[dict[str, str]]:
    lines = Path(__file__).with_name(name).read_text().splitlines()
    return list(csv.DictReader(line for line in lines if not line.startswith("#")))


def quoted_scores(study: Study) -> Table:
    printed, rows = _printed("quoted.csv"), list[list[Value]]()
    for data in dict.fromkeys(cell.data for cell in study.cells if cell.data.verified):
        for cell in (cell for cell in study.cells if cell.data == data):
            measured = dict(zip(("base", cell.label), cell.by_seed.T, strict=True))
            if best := cell.best_in_training:
                measured[f"{best[0]}, best during training"] = np.array(best[2])
            for name, scores in measured.items():
                row: list[Value] = [
                    data.label,
                    f"{cell.agent}, {name}",
                    *Entry.of(scores),
                    "measured",
                ]
                rows += [row] * (row not in rows)
        for each in (each for each in printed if each["task"] == data.task):
            origin = "quoted" + f", by the paper from {each['origin']}" * bool(each["origin"])
            spread = float(each["std"]) if each["std"] else None
            rows.append([data.label, each["method"], float(each["score"]), spread, origin])
    note = (
        f"{_ONLY} Our deviations are over training seeds; the paper's SAC-RND and Grad-MPC tables "
        "give theirs over episodes."
    )
    header = ["Data", "Method", "Score", "Standard deviation", "Origin"]
    return Table("Beside the published scores", note, header, rows)


def quoted_ablations(study: Study) -> Table:
    printed = {
        (each["task"], each["setting"], float(each["value"])): [
            float(each["score"]),
            float(each["std"]),
        ]
        for each in _printed("quoted_ablations.csv")
    }
    cells = [cell for cell in study.cells if cell.data.verified and cell.is_diffmpc]
    rows: list[list[Value]] = []
    for key in ABLATIONS:
        for group in ablated(cells, key):
            for cell in sorted(group, key=lambda cell: cell.number(key)):
                if theirs := printed.get((cell.data.task, key, cell.number(key))):
                    names = [cell.data.label, f"{cell.agent}: {cell.label_without(key)}"]
                    ours = Entry.of(cell.by_seed[:, 1])
                    rows.append([*names, f"{key}={cell.number(key):g}", *ours, *theirs])
    note = f"{_ONLY} The paper does not say at which values it held the other settings."
    header = [
        "Data",
        "Controller",
        "Setting",
        "Measured",
        "Deviation",
        "Quoted",
        "Quoted deviation",
    ]
    return Table("Beside the published ablations", note, header, rows)
