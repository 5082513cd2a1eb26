"""Makes the manual's tables of changed plants."""

from experiments.measurements.study import Row, read
from experiments.measurements.tables import DEFAULT, by, interval, mean, where
from itpo_jax.reports.text import markdown

FILTER = "With the filter"
CONTROLLERS = ("Fixed", "Trained over changes", FILTER, DEFAULT, "Updating actions")
_TRAINED_ON = ("weak", "dead", "offset")


def _scores(rows: list[Row]) -> list[str]:
    means = [mean(where(rows, controller=name)) for name in CONTROLLERS]
    return [f"{x:.1f}" for x in (mean(where(rows, controller=DEFAULT), "base"), *means)]


def _rows() -> list[Row]:
    return [row for row in read("changes") if row["data"] != "sample"]


def under_change() -> list[Row]:
    """Returns the rows of the three bodies, under any change."""
    return [row for row in where(_rows(), data="generated") if row["change"]]


def by_plant() -> str:
    rows = []
    for task, own in by(_rows(), "task").items():
        name = task.removeprefix("itpo/").partition("-")[0]
        rows.append([name, "unchanged", *_scores(where(own, change=None))])
        rows.append(["", "changed", *_scores([row for row in own if row["change"]])])
    rows.append(["The bodies", "changed", *_scores(under_change())])
    return markdown(["Plant", "", "Base", *CONTROLLERS], rows)


def by_change() -> str:
    rows = [[f"`{name}`", *_scores(own)] for name, own in by(under_change(), "change").items()]
    return markdown(["Change", "Base", *CONTROLLERS], rows)


def update_gain() -> str:
    """Compares the updates with the filter alone, over the pairs of a plant and an unmet change."""
    rows = []
    for label, kind in {"Bodies": "generated", "Small plants": "plant"}.items():
        own = where(_rows(), data=kind)
        unmet = [x for x in own if x["change"] and not x["change"].startswith(_TRAINED_ON)]
        unmet.sort(key=lambda row: (row["task"], row["change"]))
        without, *others = (
            [row["adapted"] for row in where(unmet, controller=name)] for name in CONTROLLERS[2:]
        )
        rows.append([label, str(len(without)), *(interval(without, each) for each in others)])
    return markdown(["", "Cases", "Updating the weights", "Updating the actions"], rows)


def defect() -> str:
    rows = where(read("changes"), data="sample")
    whole, damaged = where(rows, change=None), [row for row in rows if row["change"]]
    return (
        f"On the `walker2d-medium` sample, GuardedMPC scores {mean(whole):.1f} intact, and "
        f"{mean(damaged):.1f} in a first episode with the defect. The base policy scores "
        f"{mean(damaged, 'base'):.1f} with it."
    )
