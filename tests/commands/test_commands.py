"""The commands, from flags to files."""

import contextlib
import dataclasses
import json
import os
import re
import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest

import itpo_jax
from itpo_jax.commands import itpo_eval, plot, train
from itpo_jax.control.defaults import control_settings
from itpo_jax.control.model import WithCritic, WithValue
from itpo_jax.data import d4rl
from itpo_jax.data.download import sha256_of
from itpo_jax.run.record import open_run

pytestmark = pytest.mark.usefixtures("no_learning")
SHORT = ["--episodes=2", "--max_episode_steps=8"]


def result_of(path):
    return json.loads(path.read_text())


@pytest.fixture(scope="module")
def workdir(tmp_path_factory, sample):
    """Where the README's training command has run, on real rows in a D4RL cache."""
    home = tmp_path_factory.mktemp("work")
    rows = dict(np.load(sample("walker2d-medium-replay-v2")))
    cuts = np.append((rows["next_observations"][:-1] != rows["observations"][1:]).any(1), True)
    with h5py.File(home / "walker2d_medium_replay-v2.hdf5", "w") as file:
        for key, column in (rows | {"timeouts": cuts & ~rows["terminals"]}).items():
            file.create_dataset(key, data=column, compression="gzip")
        file["metadata/algorithm"] = b"SAC"
    with contextlib.chdir(home), pytest.MonkeyPatch.context() as patch:
        patch.setenv("D4RL_DATASET_DIR", str(home))
        entry = d4rl.FILES["walker2d-medium-replay-v2"]
        patch.setitem(
            d4rl.FILES, entry.name, dataclasses.replace(entry, sha256=sha256_of(entry.path))
        )
        assert train.main(["--env=walker2d-medium-replay", "--preset=smoke"]) == 0
    return home


@pytest.fixture
def run(workdir, monkeypatch):
    monkeypatch.chdir(workdir)
    return workdir / "runs" / "walker2d-medium-replay-smoke-seed0"


def test_the_second_command_plays_three_policies_on_the_newest_run(run, capsys):
    assert (
        itpo_eval.main(
            ["--sampler=diffusion", "--K=10", "--leash=0.1", "--diagnostics=steps", *SHORT]
        )
        == 0
    )
    printed = capsys.readouterr().out
    assert run.name in printed
    assert "95% interval over 2 paired episodes" in printed
    (path,) = run.glob("results/diffusion-guarded-*.json")
    result = result_of(path)
    assert (result["format"], result["task"], result["source"]) == (
        2,
        "walker2d-medium-replay-v2",
        "d4rl",
    )
    assert result["dataset"]["checksum"] == "verified"
    assert {"jax", "mujoco", "gymnasium"} <= result["versions"].keys()
    gains = np.subtract(result["adapted"]["returns"], result["base"]["returns"]) / (
        4592.3 - 1.629008
    )
    assert result["gain"]["mean"] == pytest.approx(100 * gains.mean())
    assert gains.all()
    rows = [line.split("  ")[0] for line in printed.splitlines() if re.search(r" {3}-?\d", line)]
    assert rows == ["rebrac", "DiffMPC (residual model)", "GuardedMPC (diffusion)"]
    assert result["paper"].keys() == result["adapted"].keys()
    assert result["paper"]["returns"] not in [result[x]["returns"] for x in ("base", "adapted")]
    assert itpo_eval.main(["--sampler=diffusion", "--update=paper", "--out=one.json", *SHORT]) == 0
    alone = result_of(run.parents[1] / "one.json")
    assert alone["adapted"]["returns"] == alone["paper"]["returns"] == result["paper"]["returns"]
    assert (alone["gain"], alone["settings"]) == (result["paper_gain"], result["paper_settings"])

    steps = result_of(run.parents[1] / "steps" / "episode-1.json")["diagnostics"]
    assert len(steps["gradient_norm"]) == 8
    assert 0 < max(steps["action_shift"]) <= 0.1 + 1e-6
    for source in (path, "steps/episode-1.json"):
        assert plot.main([str(source), "--out=figure.png"]) == 0
        assert (run.parents[1] / "figure.png").read_bytes().startswith(b"\x89PNG")


def test_an_untrusted_model_leaves_the_base_policy_exactly_as_it_is(run, tmp_path, capsys):
    assert itpo_eval.main([*SHORT, f"--out={tmp_path}/out.json"]) == 0
    printed = capsys.readouterr().out
    assert "keeps the base policy" in printed
    assert "noverdict" not in printed
    result = result_of(tmp_path / "out.json")
    assert result["settings"]["sampler"] == "meanflow"
    assert result["adapted"]["returns"] == result["base"]["returns"]
    with pytest.warns(itpo_jax.ItpoWarning, match="keeps the base policy"):
        itpo_jax.load_controller(run)


def test_the_paper_update_takes_its_table_and_imagines_no_failures(run):
    opened = open_run(run)
    for preset, (eta, M) in {"paper": (5e-5, 8192), "small": (2e-8, 8)}.items():
        asked = {"update": "paper", "sampler": "diffusion"}
        paper = control_settings(dataclasses.replace(opened, preset=preset), asked)
        assert [paper.flat()[name] for name in ("H", "E", "eta", "M", "K")] == [5, 1, eta, M, 10]
    assert WithCritic.load(opened, "diffusion").model(opened, paper).survival is None
    default = control_settings(opened, {})
    survival = WithValue.load(opened, "meanflow").model(opened, default).survival
    upright = np.float32([1.2, *[0] * 16])  # and inside the log's range
    assert [survival(upright, None, height * upright) for height in (1, 0.5)] == [1, 0]


@pytest.mark.slow
def test_the_paper_preset_runs_on_a_file_with_its_steps_cut(sample, tmp_path):
    data = ["--env=hopper-medium", f"--dataset={sample('hopper-medium-v2')}"]
    both = [f"--run_dir={tmp_path}/run", "--precision=highest"]
    assert train.main([*data, "--preset=paper", "--steps=2", "--sampler=diffusion", *both]) == 0
    flags = ["--update=paper", "--M=4", *SHORT, f"--out={tmp_path}/out.json"]
    assert itpo_eval.main([*flags, *both]) == 0
    result = result_of(tmp_path / "out.json")
    settings = result["settings"]
    assert (result["source"], settings["sampler"], settings["H"]) == ("file", "diffusion", 2)
    assert settings["precision"] == result["training"]["settings"]["precision"] == "highest"
    assert result["adapted"]["skipped_updates"] == 0


@pytest.mark.slow
def test_antmaze_trains_and_learns_its_own_ends(real_learning, sample, tmp_path):
    data, run = f"--dataset={sample('antmaze-umaze-v0')}", tmp_path / "run"
    assert (
        train.main(
            [
                "--env=antmaze-umaze",
                data,
                "--preset=smoke",
                "--survival.steps=1500",
                "--sampler=meanflow",
                f"--run_dir={run}",
            ]
        )
        == 0
    )
    assert (
        itpo_eval.main(
            [f"--run_dir={run}", "--leash=0.1", "--H=2", *SHORT, f"--out={tmp_path}/out.json"]
        )
        == 0
    )
    assert result_of(tmp_path / "out.json")["adapted"]["successes"] == [False, False]

    opened = open_run(run)
    trained = WithCritic.load(opened, "meanflow")
    rows = np.load(sample("antmaze-umaze-v0"))
    assert trained.reward.targets.mean == pytest.approx(100 * rows["rewards"].mean(), rel=0.2)
    model = trained.model(opened, control_settings(opened, {"planner": "mppi", "critic": True}))
    goes_on = model.survival(rows["observations"], rows["actions"], None)
    assert goes_on[rows["terminals"]].mean() < goes_on[~rows["terminals"]].mean() - 0.02


@pytest.mark.parametrize(
    ("command", "flags", "message"),
    [
        (train, "--env=walkr2d-medium-replay", "Did you mean 'walker2d-medium-replay'?"),
        (train, "--env=hopper-medium", "--dataset=generated"),
        (train, "--env=Pendulum-v1", "Add --dataset=FILE"),
        (train, "--dataset=absent.npz", "There is no file absent.npz"),
        (train, "--dataset=generated", "needs a task"),
        (train, "", "Name the data"),
        (train, "--env=hopper-medium --preset=tiny", "one of paper, mid, small, smoke"),
        (train, "--env=hopper-medium --sampler=flow", "one of diffusion, meanflow"),
        (train, "--env=hopper-medium --meanflow.tilt=-1", "at least 0"),
        (train, "--env=hopper-medium --stepz=3", "Did you mean 'steps'?"),
        (itpo_eval, "--run_dir=absent", "There is no run at absent"),
        (itpo_eval, "--sampler=diffusion --K=201", "T = 200; got 201"),
        (itpo_eval, "--M=0", "M (particles) must be a whole number, at least 1; got 0"),
        (itpo_eval, "--eta=nan", "eta"),
        (itpo_eval, "--H=two", "--H=two"),
        (itpo_eval, "--episodes=0", "episodes must be at least 1"),
        (itpo_eval, "--update=guarded --optimizer=adam", "--optimizer is for Algorithm 1"),
        (itpo_eval, "--optimizer=lbfgs", "one of sgd, sum, adam"),
        (train, "--env=hopper-medium --update=none", "one of guarded, paper"),
        (itpo_eval, "--update=paper --leash=1", "has no guard"),
        (itpo_eval, "--planner=shooting --eta=1", "--planner=shooting does not take --eta"),
        (itpo_eval, "--planner=mppi --leash=1", "--planner=mppi does not take --leash"),
        (itpo_eval, "--planner=mppi --H=0 --nocritic", "only the critic"),
        (itpo_eval, "--H=0", "use --update=paper"),
        (itpo_eval, "--critic", "use --update=paper"),
        (itpo_eval, "--planner=mppi --critic --penalty=1", "not for the critic"),
        (itpo_eval, "--imagined --video", "need real episodes"),
        (itpo_eval, "--spread=1", "--planner=itpo does not take --spread"),
        (itpo_eval, "--video=film.avi", "the suffix .gif or .mp4"),
        (train, "--env=hopper-medium --agent=iql --rebrac.width=8", "no effect on a run of iql"),
        (train, "--env=hopper-medium --agent=iql --policy=a.npz", "takes the agent's place"),
        (train, "--env=hopper-medium --log=mlflow", "one of tensorboard, wandb"),
        (plot, "", "Name result files"),
    ],
)
def test_bad_input_gets_one_clear_message(run, capsys, command, flags, message):
    assert command.main(flags.split()) == 2
    error = capsys.readouterr().err
    assert error.count("error:") == 1
    assert message in error


def test_a_reader_that_has_gone_brings_no_traceback():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "experiments.plot", "--help"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, check=False)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


def test_a_missing_sampler_and_no_run_at_all_are_named(run, tmp_path, capsys, monkeypatch):
    copy = shutil.copytree(run, tmp_path / "copy")
    summary = result_of(copy / "summary.json")
    del summary["trust"]["diffusion"]
    (copy / "summary.json").write_text(json.dumps(summary))
    assert itpo_eval.main([f"--run_dir={copy}", "--sampler=diffusion"]) == 2
    assert "has no diffusion sampler. Use --sampler=meanflow" in capsys.readouterr().err
    monkeypatch.chdir(tmp_path)
    assert itpo_eval.main([]) == 2
    assert "no finished run" in capsys.readouterr().err
