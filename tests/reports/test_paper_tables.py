"""The paper's tables, from result files written by hand."""

import json

import jax.numpy as jnp
import numpy as np
import pytest

from itpo_jax.core.fit import held_out_error
from tests.reports.files import result, write_json


def lines(rows):
    return [list(row.values()) for row in rows]


def test_main_scores_have_the_papers_order_and_an_average_for_each_source(make, tmp_path):
    def two_seeds(task, gain, eta, **more):
        found = [result(s, [gain], task=f"{task}-v2", name="DiffMPC", **more) for s in (1, 2)]
        for each in found:
            each["trial"]["tuned"] = {"eta": eta}
        return found

    results = [
        *two_seeds("hopper-medium-replay", 4, 0.1),
        *two_seeds("hopper-medium", -2, 0.2),
        *two_seeds("hopper-random", 50, 0.1),
        *two_seeds("halfcheetah-expert", 7, 0.3),
        result(3, [1], task="hopper-medium-v2", name="DiffMPC", source="minari"),
        *two_seeds("antmaze-umaze", 5, 0.1),
    ]
    rows = make(results, "paper_scores")
    assert list(rows[0]) == ["Dataset", "rebrac (small)", "DiffMPC"]
    # Bases of 10 and 20 have a deviation of 7.07. The gains 7, -2 and 4 average 3.
    assert lines(rows) == [
        ["halfcheetah (generated)", "", ""],
        ["expert", "15.00 ± 7.07", "22.00 ± 7.07"],
        ["hopper (generated)", "", ""],
        ["random", "15.00 ± 7.07", "65.00 ± 7.07"],
        ["medium", "15.00 ± 7.07", "13.00 ± 7.07"],
        ["medium-replay", "15.00 ± 7.07", "19.00 ± 7.07"],
        ["Average", "15.00", "18.00"],
        ["hopper (minari)", "", ""],
        ["medium", "30.00", "31.00"],
        ["Average", "30.00", "31.00"],
    ]
    assert lines(make([], "paper_antmaze"))[-1] == ["Average", "15.00", "20.00"]
    latex = (tmp_path / "report" / "paper_scores.tex").read_text()
    assert r"medium & \textbf{15.00 $\pm$ 7.07} & 13.00 $\pm$ 7.07 \\" in latex
    assert "| Average | 15.00 | **18.00** |" in (tmp_path / "report" / "report.md").read_text()


def test_a_controller_that_lacks_a_dataset_has_no_average(make):
    both = [result(1, [2], name="A", task=f"hopper-{kind}-v2") for kind in ("medium", "expert")]
    rows = make([*both, result(1, [90], name="B")], "paper_scores")
    assert lines(rows)[-1] == ["Average", "10.00", "12.00", ""]


def test_each_ablation_has_a_column_for_each_value_and_no_controller_is_left_out(make):
    horizons = [result(1, [H], name="Horizon", H=H, eta=5e-6) for H in (10, 2)]
    steps = [result(1, [-1], name="Step size", H=5, eta=eta) for eta in (5e-5, 5e-7)]
    rows = make([*horizons, *steps, result(1, [3], name="DiffMPC")], "paper_horizon")
    assert rows[1] == {"Dataset": "medium", "H=2": "12.00", "H=10": "20.00"}
    assert list(make([], "paper_step_size")[0]) == ["Dataset", "eta=5e-07", "eta=5e-05"]
    scores = make([], "paper_scores")[1]
    assert (len(scores), scores["Horizon, H=10"], scores["DiffMPC"]) == (7, "20.00", "13.00")


def test_capped_episodes_are_not_ranked_with_whole_ones(make):
    whole, capped = result(1, [2], name="A"), result(1, [50], name="B")
    capped["environment"] = whole["environment"] | {"max_episode_steps": 50}
    assert lines(make([whole, capped], "paper_scores")) == [
        ["hopper (generated)", "", "", ""],
        ["medium", "10.00", "12.00", ""],
        ["Average", "10.00", "12.00", ""],
        ["hopper (generated, episodes of 50 steps)", "", "", ""],
        ["medium", "10.00", "", "60.00"],
        ["Average", "10.00", "", "60.00"],
    ]


def test_errors_count_each_seeds_finished_models_once(make, tiny_run, tmp_path):
    record = json.loads((tiny_run / "run.json").read_text()) | {"fingerprint": "f"}
    last = record["settings"]["reward.steps"]
    runs = [(1, last, 1.0, 0.3), (1, last, 1.0, 0.3), (2, last, 2.0, 0.4), (3, last - 1, 9.0, 9.0)]
    for index, (seed, step, rmse, error) in enumerate(runs):
        write_json(tmp_path / f"run{index}" / "run.json", record | {"seed": seed})
        row = {"step": step, "held_out_rmse": rmse, "held_out_rmse_se": error}
        (tmp_path / f"run{index}" / "reward").mkdir()
        (tmp_path / f"run{index}" / "reward" / "metrics.jsonl").write_text(json.dumps(row) + "\n")
    rows = make([result(1, [1])], "paper_errors")
    assert rows[1] == {"Dataset": "medium", "reward": "1.5000 ± 0.2500"}  # √(0.3² + 0.4²) / 2


def test_the_standard_error_is_the_rmses_spread_over_fresh_rows():
    draws = np.random.default_rng(0).normal(0, [1, 3], (400, 500, 2))
    found = held_out_error(jnp.array(draws[0]), jnp.zeros((500, 2)))
    assert found["rmse"] == pytest.approx(5**0.5, rel=0.1)
    assert found["rmse_se"] == pytest.approx(np.sqrt((draws**2).mean((1, 2))).std(), rel=0.2)
    assert held_out_error(jnp.ones(3), jnp.ones(3))["rmse_se"] == 0
