"""Comparisons of two controllers, against numbers worked out by hand."""

import numpy as np
import pytest

from itpo_jax.reports import statistics
from tests.reports.files import result

X, Y, BASE = "rebrac (small): X", "rebrac (small): Y", "rebrac (small)"


def by_pair(rows):
    return {(row["X"], row["Y"]): row for row in rows}


def test_a_paired_test_uses_only_what_both_played(make):
    ours = [result(seed, [gain, gain, 99], name="Y") for seed, gain in enumerate([2, 3, 7, 50])]
    theirs = [result(seed, [1, 1], name="X") for seed in range(3)]
    rows = by_pair(make([*ours, *theirs], "pairs"))
    assert rows.keys() == {(X, BASE), (Y, BASE), (Y, X)}
    # Differences of 1, 2 and 6 give t = 3 / √(7 / 3), and with 2 degrees, p = 1 - t / √(2 + t²).
    t, row = 3 / np.sqrt(7 / 3), rows[Y, X]
    assert (float(row["Difference"]), row["Over"]) == (3, "3 seeds")
    assert float(row["High"]) == pytest.approx(3 + 4.3027 * 3 / t, abs=1e-3)
    assert float(row["p"]) == pytest.approx(1 - t / np.sqrt(2 + t**2), abs=0.005)
    least = rows[Y, BASE]
    assert float(least["Holm's p"]) == pytest.approx(2 * float(least["p"]), rel=0.1)
    assert rows[X, BASE]["p"] == ""  # equal differences give no test


def test_controllers_on_other_plants_are_not_compared(make):
    whole, broken = result(0, [1, 2], name="X"), result(0, [5, 7], name="Y")
    broken["environment"] = broken["environment"] | {"change": "dead:0"}
    rows = make([whole, broken], "pairs")
    assert {(row["Data"], row["X"], row["Y"]) for row in rows} == {
        ("hopper-medium (generated)", X, BASE),
        ("hopper-medium (generated), change=dead:0", Y, BASE),
    }


def test_the_probability_of_improvement(make, tmp_path):
    # On Hopper, Y's runs (5, 10) meet X's (0, 10): two wins and a tie of four. On Walker2d, all.
    gains = {"hopper-medium-v2": (5, 0), "walker2d-medium-v2": (50, 50)}
    results = [
        result(seed, [gain], task=task, name=name)
        for task, own in gains.items()
        for seed in (0, 1)
        for name, gain in {"X": 0, "Y": own[seed]}.items()
    ]
    row = by_pair(make(results, "improvement", figures=True))[Y, X]
    assert (row["Tasks"], float(row["Probability"])) == ("2", (2.5 / 4 + 1) / 2)
    assert (float(row["Low"]), float(row["High"])) == (0.5, 1)
    for name in ("gains", "profiles"):
        content = (tmp_path / "report" / f"{name}.pdf").read_bytes()
        assert content.startswith(b"%PDF")
        assert b"Type3" not in content


def test_a_profile_counts_each_task_once():
    tasks = [np.array([10.0, 30]), np.array([20.0, 20, 20, 40])]
    share, low, high = statistics.profile(tasks, np.array([0, 15, 20, 35, 40]))
    assert share.tolist() == [1, 0.75, 0.375, 0.125, 0]
    assert (low[1], high[1]) == (0.5, 1)


def test_the_papers_ablation_stands_beside_ours_only_on_its_own_data(make):
    paper = {"update": "paper", "sampler": "diffusion", "task": "hopper-medium-replay-v2"}
    d4rl = {"source": "d4rl", "checksum": "verified"}
    results = [result(1, [H], H=H, **paper, **data) for H in (1, 10) for data in (d4rl, {})]
    rows = make(results, "quoted_ablations")
    assert [(x["Setting"], x["Measured"], x["Quoted"]) for x in rows] == [
        ("H=1", "11.0", "101.68"),
        ("H=10", "20.0", "93.44"),
    ]


def test_the_best_score_during_training_stands_beside_the_final_one(make):
    results = [result(seed, [1], planner="tdmpc2", name="TD-MPC2") for seed in (0, 1)]
    for each, best in zip(results, (4, 18), strict=True):
        each["training"]["best"] = {"planner": "tdmpc2", "step": 5, "mean_return": 1, "score": best}
    row = make(results, "paper_training")[1]
    assert list(row.values()) == ["medium", "6.00 ± 7.07", "11.00 ± 9.90"]
