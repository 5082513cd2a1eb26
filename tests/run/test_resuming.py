"""When a run is resumed, its stored settings win over the preset's."""

import json
import shutil
from pathlib import Path

import pytest

import itpo_jax
from itpo_jax.run import presets
from itpo_jax.run.record import open_run, start_or_resume
from itpo_jax.training.options import Options, new_run
from tests.conftest import TINY


@pytest.fixture
def data(pendulum_log, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return itpo_jax.load_dataset(pendulum_log, env="Pendulum-v1")


def begun(data, folder=None, **options):
    start_or_resume(run := new_run(data, folder, Options(preset="smoke", **options)))
    return run.settings.stages["reward"]


def test_a_changed_preset_keeps_a_runs_weights_and_says_which_settings_stay(
    data, tiny_run, monkeypatch
):
    shutil.copytree(tiny_run, "run")
    monkeypatch.setitem(presets._SMOKE, "depth", 1)
    with pytest.warns(itpo_jax.ItpoWarning, match=r"stored settings: rebrac\.depth=2, "):
        itpo_jax.train(data, "run", **TINY)
    assert open_run("run").summary() == open_run(tiny_run).summary()
    assert begun(data, "new").depth == 1


def test_a_named_folder_needs_no_flag_again_and_refuses_another_value(data):
    begun(data, "run", steps=7, settings={"reward.width": 5})
    assert (begun(data, "run").width, begun(data, "run").steps) == (5, 7)
    for conflict in ({"settings": {"reward.width": 6}}, {"steps": 8}):
        with pytest.raises(itpo_jax.ItpoError, match=r"is (5 there, 6|7 there, 8) here"):
            begun(data, "run", **conflict)


@pytest.mark.parametrize("named", [{"steps": 7}, {"settings": {"reward.width": 5}}], ids=str)
def test_a_trial_in_the_default_folder_does_not_pass_for_the_default_run(data, named):
    assert begun(data, **named) == begun(data, **named)
    with pytest.raises(itpo_jax.ItpoError, match="holds a different run"):
        begun(data)


def test_the_survival_stage_is_declared_and_not_read_off_the_disk(data, tiny_run):
    shutil.copytree(tiny_run, "run")
    Path("run/survival").mkdir()
    assert json.loads(Path("run/run.json").read_text())["learns_ends"] is False
    first, second = (itpo_jax.load_controller(each, leash=1) for each in ("run", tiny_run))
    assert first.act([1, 0, 0]) == second.act([1, 0, 0])


def test_a_run_does_not_resume_with_other_exogenous_columns(tiny_run, pendulum_log):
    data = itpo_jax.load_dataset(pendulum_log, env="Pendulum-v1", columns={"exogenous": [2]})
    with pytest.raises(itpo_jax.ItpoError, match="exogenous columns"):
        itpo_jax.train(data, tiny_run, **TINY)
