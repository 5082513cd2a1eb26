"""Sweeps: in batches, on many devices and processes, killed, and on object storage."""

import itertools
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import submitit  # noqa: F401  Its import resets logging, which would close a capturing stream.

import itpo_jax
from itpo_jax.commands import itpo_eval, report, sweep
from itpo_jax.run.record import open_run
from itpo_jax.store.location import Location
from itpo_jax.sweeps import trials
from itpo_jax.sweeps.files import read_grids
from itpo_jax.training import train as training
from tests.conftest import ROOT


@pytest.fixture(scope="module")
def grid(pendulum_log):
    data = ["--env=Pendulum-v1", f"--dataset={pendulum_log}", "--preset=smoke", "--steps=4"]
    return [*data, "--leash=2", "--H=2", "--episodes=2", "--max_episode_steps=6"]


def start(*flags, devices=1, code=None):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)}
    program = ["-c", code] if code else ["-m", "experiments.sweep"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen([sys.executable, *program, *flags], env=environment, **pipes)


def finish(process, status=0):
    try:
        printed = process.communicate(timeout=400)[0]
    finally:
        process.kill()
    assert process.returncode == status, printed[-3000:]
    return printed


def returns(out):
    """Each trial's base and adapted returns, by file name."""
    results = {path.name: json.loads(path.read_text()) for path in out.glob("results/*/[!.]*")}
    return {
        name: [r[side]["returns"] for side in ("base", "adapted")] for name, r in results.items()
    }


FULL = ["--seed=1,2,3", "--eta=0.01,0.03,0.1"]


@pytest.fixture(scope="module")
def one_by_one(grid, tmp_path_factory):
    out = tmp_path_factory.mktemp("alone")
    finish(start(*grid, *FULL, f"--out={out}"))
    found = returns(out)
    assert len(found) == 9
    for one, other in itertools.combinations(found.values(), 2):
        assert np.abs(np.subtract(one, other)).max() > 2e-4  # so that none can pass for another
    return out


def assert_same_trials(out, reference, count):
    found, expected = returns(out), returns(reference)
    assert len(found) == count
    for name, values in found.items():
        np.testing.assert_allclose(values, expected[name], atol=1e-4)


@pytest.mark.slow
def test_nine_trials_on_eight_devices_equal_their_runs_one_by_one(grid, one_by_one, tmp_path):
    printed = finish(start(*grid, *FULL, f"--out={tmp_path}", "--together=9", devices=8))
    assert printed.count("Training") == 1
    assert_same_trials(tmp_path, one_by_one, 9)


@pytest.mark.slow
def test_a_trial_equals_train_and_eval(grid, one_by_one, pendulum_log, tmp_path):
    data = itpo_jax.load_dataset(pendulum_log, env="Pendulum-v1")
    run = itpo_jax.train(
        data, tmp_path / "run", preset="smoke", steps=4, seed=2, samplers="meanflow"
    )
    flags = [f"--run_dir={run}", "--seed=2000", "--eta=0.1", f"--out={tmp_path}/alone.json"]
    assert itpo_eval.main([*grid[4:], *flags]) == 0
    alone = json.loads((tmp_path / "alone.json").read_text())
    swept = (json.loads(path.read_text()) for path in one_by_one.glob("results/*/*seed2*.json"))
    (same,) = (each for each in swept if each["settings"] == alone["settings"])
    np.testing.assert_allclose(same["adapted"]["returns"], alone["adapted"]["returns"], atol=1e-4)


@pytest.mark.slow
def test_two_distributed_processes_share_a_sweep(grid, one_by_one, tmp_path):
    flags = [*grid, "--seed=1,2", "--eta=0.01,0.1", f"--out={tmp_path}"]
    both = [start(*flags, f"--shard={i}/2") for i in (0, 1)]
    try:
        printed = [finish(each) for each in both]
    finally:
        both[1].kill()
    assert [each.count(": gain") for each in printed] == [2, 2]
    assert_same_trials(tmp_path, one_by_one, 4)


@pytest.mark.slow
def test_a_job_array_runs_through_submitits_local_executor(grid, one_by_one, tmp_path):
    flags = ["--seed=1,2", "--eta=0.1", f"--runs={one_by_one}/runs", "--executor=local", "--jobs=2"]
    assert "2 trials are done" in finish(start(*grid, *flags, f"--out={tmp_path}"))
    assert [log.read_text().count(": gain") for log in tmp_path.glob("jobs/*.out")] == [1, 1]
    assert_same_trials(tmp_path, one_by_one, 2)


KILLED = """
import os, signal, sys
from itpo_jax.commands import sweep
from itpo_jax.training import driver
driver.SAVE_EVERY_SECONDS = 0
part, seen = sys.argv.pop(), []

def kill_at_the_second(event, arguments):
    if event == "os.rename" and part in str(arguments[1]):
        seen.append(1)
        if len(seen) == 2:
            os.kill(os.getpid(), signal.SIGKILL)

sys.addaudithook(kill_at_the_second)
sweep.main()
"""


@pytest.mark.slow
def test_a_killed_sweep_gives_the_same_report(grid, tmp_path, capsys):
    jax.clear_caches()  # other tests compile with other options, which round differently
    flags = [*grid, "--seed=1,2", "--eta=0.01,0.1", "--together=2"]
    straight, broken = tmp_path / "straight", tmp_path / "broken"
    assert sweep.main([*flags, f"--out={straight}"]) == 0
    # Between two seeds' checkpoints, between two episodes, and between two results.
    for part in ("rebrac/checkpoints/2", "episodes/adapted", "/results/"):
        finish(start(*flags, f"--out={broken}", part, devices=2, code=KILLED), -signal.SIGKILL)
    assert len(returns(broken)) == 1
    capsys.readouterr()
    assert sweep.main([*flags, f"--out={broken}"]) == 0
    printed = capsys.readouterr().out
    assert (printed.count("Training"), printed.count(": gain")) == (0, 3)
    for out in (straight, broken):
        assert report.main([str(out)]) == 0
    for name in ("gains.csv", "gains.tex", "ablations.png", "learning.png", "diagnostics.png"):
        assert (straight / "report" / name).read_bytes() == (broken / "report" / name).read_bytes()


def test_tuning_picks_the_best_on_its_own_seed(grid, one_by_one, tmp_path, capsys):
    flags = [
        *grid,
        FULL[1],
        "--tune=eta",
        "--tune_seed=1",
        f"--runs={one_by_one}/runs",
        f"--out={tmp_path}",
    ]
    assert sweep.main([*flags, "--seed=1,2"]) == 2
    assert "both tuned and reported on" in capsys.readouterr().err
    assert sweep.main([*flags, "--seed=2", "--dry_run"]) == 0
    assert "4 of 4 trials to do, on 2 runs" in capsys.readouterr().out
    assert not list(tmp_path.iterdir())
    assert sweep.main([*flags, "--seed=2"]) == 0
    results = [json.loads(path.read_text()) for path in tmp_path.glob("results/*/*.json")]
    (reported,) = (each for each in results if each["training"]["seed"] == 2)
    best = max(
        (each for each in results if each["trial"]["tuning"]), key=lambda r: r["gain"]["mean"]
    )
    assert reported["trial"]["tuned"] == {"eta": best["settings"]["eta"]}
    assert reported["settings"]["eta"] == best["settings"]["eta"]
    assert sweep.main([*flags, "--seed=2", "--dry_run"]) == 0
    assert "0 of 4 trials to do" in capsys.readouterr().out


def test_a_failure_is_recorded_spares_its_batch_and_is_tried_again(
    grid, one_by_one, tmp_path, monkeypatch, capsys
):
    member = training.member_of

    def failing(run, *rest):
        return 1 / 0 if run.seed == 7 else member(run, *rest)

    flags = [*grid, "--seed=1,7", "--eta=0.1", f"--out={tmp_path}"]
    with monkeypatch.context() as patch:
        patch.setattr(training, "member_of", failing)
        assert sweep.main(flags) == 2
    assert "1 of 2 trials failed" in capsys.readouterr().err
    assert_same_trials(tmp_path, one_by_one, 1)
    assert report.main([str(tmp_path)]) == 0
    assert "ZeroDivisionError" in (tmp_path / "report" / "report.html").read_text()
    assert sweep.main(flags) == 0
    assert len(returns(tmp_path)) == 2
    assert not list(tmp_path.glob("failed/*/*"))


def test_a_sweep_on_object_storage_resumes_on_another_machine(
    grid, one_by_one, bucket, tmp_path, monkeypatch, capsys
):
    def move_to(machine):
        monkeypatch.setattr("itpo_jax.store.location._MIRRORS", tmp_path / machine)

    store, flags = bucket, [*grid, "--seed=1", "--out=bucket://bucket/sweep"]
    move_to("first")
    assert sweep.main([*flags, "--eta=0.1"]) == 0
    (run,) = (key.removesuffix("/run.json") for key in store.store if key.endswith("run.json"))
    store.pipe(f"{run}/reward/checkpoints/9/default/_METADATA", b"an upload that was cut short")
    move_to("second")
    capsys.readouterr()
    assert sweep.main([*flags, "--eta=0.1,0.01"]) == 0
    printed = capsys.readouterr().out
    assert (printed.count("Training"), printed.count(": gain")) == (0, 1)
    move_to("third")
    assert_same_trials(Location.of("bucket://bucket/sweep").fetch(), one_by_one, 2)
    assert open_run(f"bucket:/{run}").has("reward")
    assert report.main(["bucket://bucket/sweep"]) == 0
    assert "bucket://bucket/sweep/report/report.html" in capsys.readouterr().out
    assert b"eta=0.01" in store.cat("/bucket/sweep/report/report.html")
    assert not store.find(f"{run}/episodes")


def test_a_trial_takes_only_the_settings_that_it_reads():
    axes = {"env": "hopper-medium", "planner": ["itpo", "shooting"], "eta": [0.1, 1], "K": [1, 5]}
    found = trials.trials_of([axes | {"sampler": ["meanflow", "diffusion"]}], "small")
    assert len(found) == (2 + 1) * (1 + 2)
    assert len({trial.run_name for trial in found}) == 1


def test_the_papers_sweep_files_hold_its_protocol():
    def of(name):
        return trials.trials_of(
            read_grids(ROOT / "experiments" / "sweeps" / "paper" / f"{name}.toml"), "small"
        )

    main = of("diffmpc")
    reported = [trial for trial in main if not trial.tuning]
    assert len(reported) == (15 + 6) * 10
    assert len(main) - len(reported) == 5 * 2 * 3 * (16 * 4 + 5 * 5)
    assert {trial.seed for trial in main if trial.tuning} == {0}
    assert {trial.seed for trial in reported} == set(range(1, 11))
    assert len(of("ablations")) == 18 * (5 + 5 + 3 + 5 + 3 - 4)  # their common point counts once
    assert {key for t in of("grad_mpc") for key in t.control} & {*"HEM", "eta"} == {"eta"}
    for name in ("flowmpc", "sac_rnd_search", "grad_mpc"):
        assert sum(not trial.tuning for trial in of(name)) == 150
    published = of("main")
    assert len(published) == (2 * 15 + 6) * 10
    assert {key for trial in published for key in trial.control} == {"sampler", "update"}
    assert all(trial.paper_only for trial in published)


@pytest.mark.parametrize(
    ("flags", "toml", "message"),
    [
        ("", None, "Name the tasks"),
        ("absent.toml", None, "no sweep file"),
        ("", "env = [", "not valid TOML"),
        ("", "env = 'a'\nseeds = [1]", "Did you mean 'seed'?"),
        ("", "env = 'a'\nH = 1.5", "H takes one int"),
        ("", "[grid]\nenv = 'a'", "double brackets"),
        ("--env=a --H=1,x", None, "--H takes int values"),
        ("--env=a --M=0", None, "M (particles) must be"),
        ("--env=a --K=5", None, "reads K"),
        ("--env=a --tune=eta --seed=1", None, "gives values for"),
        ("--env=a --shard=2/2", None, "i below n"),
        ("--env=a --shard=0/2 --distributed", None, "Choose one of"),
        ("--env=a --jobs=3", None, "need --executor"),
        ("--env=a --executor=local --executor_options=colour=red", None, "colour"),
        ("--env=a --out=nowhere://bucket", None, "Cannot use nowhere://bucket"),
    ],
)
def test_a_bad_sweep_gets_one_clear_message(flags, toml, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    if toml:
        Path("grid.toml").write_text(toml)
    assert sweep.main(flags.split() or ["grid.toml"] * bool(toml)) == 2
    assert message in capsys.readouterr().err
