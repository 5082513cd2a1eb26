"""Algorithm 1 through the commands: beside our controller, and on runs trained for it alone."""

import json
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

import itpo_jax
from itpo_jax.commands import itpo_eval, report, sweep, train
from itpo_jax.control import cost
from itpo_jax.run.record import open_run

pytestmark = pytest.mark.usefixtures("no_learning")
SHORT = ["--episodes=2", "--max_episode_steps=4"]
OBSERVATION = np.float32([0.6, 0.8, -1])


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def flags(pendulum_log):
    data = ["--env=Pendulum-v1", f"--dataset={pendulum_log}"]
    return [*data, "--preset=smoke", "--steps=4", "--sampler=meanflow"]


@pytest.fixture(scope="module")
def alone(flags, tmp_path_factory):
    path = tmp_path_factory.mktemp("alone")
    assert train.main([*flags, "--update=paper", f"--run_dir={path}"]) == 0
    return path


def stages(run):
    return {path.parent.name for path in Path(run).glob("*/checkpoints")}


def evaluate(run, *flags):
    assert itpo_eval.main([f"--run_dir={run}", "--out=out.json", *SHORT, *flags]) == 0
    return json.loads(Path("out.json").read_text())


def test_a_run_for_it_alone_has_only_the_papers_parts_and_plays_it(alone, capsys):
    assert stages(alone) == {"rebrac", "reward", "meanflow"}
    result = evaluate(alone, "--eta=0.1")
    assert result["trust"] is None
    assert result["paper"] == result["adapted"]
    assert result["paper"]["returns"] != result["base"]["returns"]
    printed = capsys.readouterr().out
    assert "FlowMPC (model of the change)" in printed
    assert "not played: it is not trained. Repeat the training command without" in printed
    controller = itpo_jax.load_controller(alone)
    controller.act(OBSERVATION)
    assert controller.info.action_shift > 0


@pytest.mark.parametrize(
    "asked", [{"update": "guarded"}, {"leash": 1}, {"verdict": False}], ids=str
)
def test_it_refuses_the_guard_and_says_how_to_add_it(alone, asked):
    with pytest.raises(itpo_jax.ItpoError, match="training command without --update=paper"):
        itpo_jax.load_controller(alone, **asked)


def test_training_again_without_the_flag_adds_the_rest_and_keeps_the_weights(alone, flags):
    before = open_run(shutil.copytree(alone, "run")).digests(stages(alone))
    assert train.main([*flags, "--run_dir=run"]) == 0
    assert stages("run") - stages(alone) == {"ensemble", "judge", "value"}
    assert open_run("run").digests(stages(alone)) == before
    assert evaluate("run")["settings"]["update"] == "guarded"
    assert train.main([*flags, "--run_dir=run", "--update=paper"]) == 0
    assert list(open_run("run").summary().trust) == ["meanflow"]


def test_a_sweep_of_it_alone_trains_only_the_papers_parts_and_can_grow(flags, capsys):
    flags = [*flags, *SHORT, "--out=out"]
    for _ in range(2):
        assert sweep.main([*flags, "--update=paper"]) == 0
    assert capsys.readouterr().out.count(": gain") == 1
    (run,) = Path("out/runs").iterdir()
    assert stages(run) == {"rebrac", "reward", "meanflow"}
    assert sweep.main([*flags, "--update=paper,guarded"]) == 0
    results = [json.loads(path.read_text()) for path in Path("out").glob("results/*/*")]
    assert [x["training"]["settings"]["meanflow.predicts"] for x in results] == ["residual"] * 2


def test_where_it_would_take_hours_its_row_gives_a_command_that_runs(tiny_run, monkeypatch, capsys):
    monkeypatch.setattr(cost, "CORE_RATE", 1.0)
    result = evaluate(tiny_run, "--H=2")
    assert result["paper"] is None
    assert "hours here" in result["paper_skipped"]
    assert str(tiny_run) not in result["paper_skipped"]
    (row,) = (x for x in capsys.readouterr().out.splitlines() if x.startswith("FlowMPC"))
    assert itpo_eval.main([*shlex.split(row.partition("run: ")[2])[2:], "--out=own.json"]) == 0
    own = json.loads(Path("own.json").read_text())
    assert (own["paper_settings"]["H"], own["paper"]["lengths"]) == (2, [4, 4])


def test_where_it_lacks_a_part_its_row_says_so(tiny_run):
    shutil.rmtree(shutil.copytree(tiny_run, Path("run")) / "reward")
    assert "reward model is not trained" in evaluate("run")["paper_skipped"]


@pytest.mark.parametrize("imagined", ["--imagined", "--noimagined"])
def test_each_flag_reaches_its_controller_and_a_report_has_both(tiny_run, imagined):
    result = evaluate(tiny_run, imagined, "--H=2", "--eta=0.02", "--optimizer=adam", "--leash=1")
    ours, paper = result["settings"], result["paper_settings"]
    assert (ours["H"], ours["eta"], ours["optimizer"]) == (2, 0.02, "sgd")
    assert (paper["H"], paper["optimizer"], paper["leash"]) == (2, "adam", 2)
    assert paper["eta"] != 0.02
    assert report.main(["out.json", "--out=report"]) == 0
    _, first, second = Path("report/gains.csv").read_text().splitlines()
    assert '"FlowMPC (residual model, adam)"' in first
    assert f",{result['paper_gain']['mean']}," in first
    assert "GuardedMPC (meanflow)" in second
