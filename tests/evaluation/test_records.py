"""A result and a safety check say what really ran."""

import json

import pytest

import itpo_jax
from itpo_jax.commands import itpo_eval
from itpo_jax.control.defaults import control_settings
from itpo_jax.evaluation import safety
from itpo_jax.reports.run import _percent
from itpo_jax.run.record import open_run
from tests.conftest import TINY
from tests.data.logs import full

pytestmark = pytest.mark.usefixtures("no_learning")


def test_a_planner_of_actions_records_the_limits_that_it_ran_under(tiny_run, tmp_path):
    flags = [f"--run_dir={tiny_run}", "--planner=shooting", "--episodes=1", "--max_episode_steps=2"]
    assert itpo_eval.main([*flags, f"--out={tmp_path}/x.json"]) == 0
    result = json.loads((tmp_path / "x.json").read_text())
    assert (result["settings"]["leash"], result["settings"]["anchor"]) == (
        result["trust"]["radius"],
        0.2,
    )


def test_a_radius_of_zero_is_no_missing_radius(pendulum_log, tmp_path):
    data = itpo_jax.load_dataset(pendulum_log, env="Pendulum-v1")
    run = itpo_jax.train(data, tmp_path, settings={"value.radius": 0.0}, **TINY)
    assert control_settings(open_run(run), {"verdict": False}).radius == 0


@pytest.mark.parametrize(("env", "steps"), [(None, 50), ("Pendulum-v1", 200)])
def test_the_safety_check_plays_the_tasks_own_length(tmp_path, monkeypatch, env, steps):
    def stop(run, steps, *_):
        raise LookupError(steps)

    monkeypatch.setattr(safety, "_play", stop)
    monkeypatch.setattr(safety, "shared", lambda key, make: make())
    with pytest.raises(LookupError, match=rf"^{steps}\b"):
        itpo_jax.train(itpo_jax.load_dataset(full(), env=env), tmp_path, **TINY)


def test_a_small_error_keeps_two_digits():
    assert list(map(_percent, (0.000213, 0.048, 0.67, 4.7))) == ["0.021%", "4.8%", "67%", "470%"]
