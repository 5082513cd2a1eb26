"""The training loop, checkpoints and run folders."""

import json
import os
import shutil
import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import itpo_jax
from itpo_jax import ItpoError
from itpo_jax.agents import rebrac
from itpo_jax.core.interrupts import Interrupted
from itpo_jax.core.types import Learner
from itpo_jax.data.batches import as_batch, held_out_rows
from itpo_jax.run.record import open_run
from itpo_jax.store import checkpoints
from itpo_jax.store.folders import claimed
from itpo_jax.store.metrics import read_metrics
from itpo_jax.training import driver
from itpo_jax.training.loop import make_advance

OPTIONS = {
    "preset": "smoke",
    "steps": 20,
    "samplers": ["meanflow"],
    "settings": {"rebrac.width": 6},
}


def arrays(rows=200):
    rng = np.random.default_rng(0)
    s, a = rng.normal(size=(rows, 3)), rng.uniform(-2, 2, (rows, 1))
    return {
        "observations": s,
        "actions": a,
        "rewards": -s[:, 0],
        "next_observations": s + 0.1 * a,
        "terminals": s[:, 0] > 1.5,
    }


@pytest.fixture(scope="module")
def data():
    return itpo_jax.load_dataset(arrays())


@pytest.fixture(scope="module")
def straight(data, tmp_path_factory):
    return itpo_jax.train(data, tmp_path_factory.mktemp("straight"), **OPTIONS)


def assert_same_run(path, other):
    for name in ("rebrac", "reward", "survival", "ensemble", "judge", "value", "meanflow"):
        ours, theirs = (open_run(each).digests([name])[name] for each in (path, other))
        assert ours == theirs
        assert read_metrics(path / name) == read_metrics(other / name)
        steps = [row["step"] for row in read_metrics(path / name)]
        assert steps == [*range(1, len(steps)), 20]
        assert len(steps) == 20 or name in ("ensemble", "judge")  # which may stop early


def signal_at(monkeypatch, updates, number):
    """Sends this process a signal once that many scans have run, over all stages."""
    calls = iter(range(1, 10**6))

    def make(*inputs):
        advance = make_advance(*inputs)

        def counted(*args):
            if next(calls) == updates:
                os.kill(os.getpid(), number)
            return advance(*args)

        return counted

    monkeypatch.setattr(driver, "make_advance", make)


@pytest.mark.slow
def test_resume_is_exact_after_ctrl_c_and_sigterm(data, straight, tmp_path, monkeypatch):
    for updates, number in [(10, signal.SIGINT), (15, signal.SIGTERM)]:
        signal_at(monkeypatch, updates, number)
        with pytest.raises(Interrupted):
            itpo_jax.train(data, tmp_path, **OPTIONS)
        saved = map(checkpoints.latest_step, tmp_path.glob("*/checkpoints"))
        # Which stages are under way depends on the number of cores.
        assert any(0 < (step or 0) < 20 for step in saved)
        with pytest.raises(ItpoError, match="not finished"):
            itpo_jax.load_controller(tmp_path)
    monkeypatch.undo()
    assert_same_run(itpo_jax.train(data, tmp_path, **OPTIONS), straight)


KILLED_IN_A_SAVE = """
import json, os, signal, sys
import jax, itpo_jax
jax.config.update("jax_disable_most_optimizations", True)  # as in the test's own process
from itpo_jax.training import driver
driver.SAVE_EVERY_SECONDS = 0

def kill_before_the_commit(event, arguments):
    if event == "os.rename" and str(arguments[1]).endswith("rebrac/checkpoints/3"):
        os.kill(os.getpid(), signal.SIGKILL)

sys.addaudithook(kill_before_the_commit)
itpo_jax.train(itpo_jax.load_dataset(sys.argv[1]), sys.argv[2], **json.loads(sys.argv[3]))
"""


@pytest.mark.slow
def test_a_kill_during_a_save_falls_back_on_the_last_whole_checkpoint(straight, tmp_path):
    np.savez(tmp_path / "log.npz", **arrays())
    run = tmp_path / "run"
    command = [
        sys.executable,
        "-c",
        KILLED_IN_A_SAVE,
        tmp_path / "log.npz",
        run,
        json.dumps(OPTIONS),
    ]
    assert subprocess.run(command, check=False).returncode == -signal.SIGKILL
    assert checkpoints.latest_step(run / "rebrac" / "checkpoints") == 2
    assert read_metrics(run / "rebrac")[-1]["step"] == 3
    data = itpo_jax.load_dataset(tmp_path / "log.npz")
    assert_same_run(itpo_jax.train(data, run, **OPTIONS), straight)


def counter(step=1.0):
    return Learner(
        lambda key, rows: {"n": jnp.zeros(())}, lambda s, *_: ({"n": s["n"] + step}, {}), 1
    )


def member(path, data):
    return driver.Member(path, jax.random.key(0), as_batch(data, 1))


def test_seeds_that_were_saved_at_different_steps_each_go_on_from_their_own(data, tmp_path):
    members = [member(tmp_path / name, data) for name in "abc"]
    for each, step in zip(members, (2, 5), strict=False):
        checkpoints.save(each.folder / "checkpoints", step, {"n": np.float32(100 * step)})
    driver.run_stage(counter(), 5, members)
    like = {"n": np.float32(0)}
    ends = [checkpoints.restore(each.folder / "checkpoints", 5, like)["n"] for each in members]
    assert ends == [203, 500, 5]
    assert [len(read_metrics(each.folder)) for each in members] == [3, 0, 5]


def test_a_failed_last_save_is_an_error(data, tmp_path):
    (tmp_path / "checkpoints").write_text("a file in the way")
    with pytest.raises(ItpoError, match="Could not save"):
        driver.run_stage(counter(), 3, [member(tmp_path, data)])


def test_diverged_weights_are_never_saved(data, tmp_path):
    with pytest.raises(ItpoError, match="diverged"):
        driver.run_stage(counter(np.inf), 3, [member(tmp_path, data)])
    assert checkpoints.latest_step(tmp_path / "checkpoints") is None


def test_a_used_folder_refuses_another_run_and_names_the_difference(data, straight, tmp_path):
    with pytest.raises(ItpoError, match=r"rebrac\.width is 6 there, 7 here"):
        itpo_jax.train(data, straight, **OPTIONS | {"settings": {"rebrac.width": 7}})
    with pytest.raises(ItpoError, match="data is"):
        itpo_jax.train(itpo_jax.load_dataset(arrays(201)), straight, **OPTIONS)
    with claimed(straight, "run.json"), pytest.raises(ItpoError, match="Another process"):
        itpo_jax.train(data, straight, **OPTIONS)
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ItpoError, match="holds other files"):
        itpo_jax.train(data, tmp_path, **OPTIONS)


ACT = """
import sys, itpo_jax
controller = itpo_jax.load_controller(sys.argv[1], H=2, leash=1)
controller.reset(seed=3)
print([float(controller.act([0.1, 0.2, x])[0]) for x in (0.3, 0.4)])
"""


@pytest.mark.slow
def test_a_moved_run_acts_the_same_in_a_new_process_on_other_devices(straight, tmp_path):
    controller = itpo_jax.load_controller(straight, H=2, leash=1)
    controller.reset(seed=3)
    here = [float(controller.act([0.1, 0.2, x])[0]) for x in (0.3, 0.4)]
    moved = shutil.copytree(straight, tmp_path / "elsewhere")
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    there = subprocess.check_output(
        [sys.executable, "-c", ACT, moved], env=environment, cwd=tmp_path
    )
    assert json.loads(there) == pytest.approx(here, abs=1e-6)


def test_unknown_formats_and_damage_are_named(straight, tmp_path):
    run = shutil.copytree(straight, tmp_path / "run")
    shutil.rmtree(run / "value" / "checkpoints" / "20" / "default")
    with pytest.raises(ItpoError, match=r"checkpoint .*value.* is damaged"):
        itpo_jax.load_controller(run, leash=1)
    (run / "run.json").write_text(
        json.dumps(json.loads((run / "run.json").read_text()) | {"format": 99})
    )
    with pytest.raises(ItpoError, match="format version 99"):
        itpo_jax.load_controller(run)


def test_plain_arrays_train_and_report_held_out_error(straight):
    summary = json.loads((straight / "summary.json").read_text())
    assert 0 < summary["stages"]["meanflow"]["held_out_rmse"] < 1
    assert "effective_sample_share" in summary["stages"]["meanflow"]


def test_the_data_is_an_argument_not_a_constant(data):
    learner = rebrac.agent(rebrac.RebracConfig(width=4, depth=1), 1, 0.99).learner
    sizes = []
    for count in (1_000, 100_000):
        rows = as_batch(data, 1).take(jnp.arange(count) % len(data))
        state = learner.init(jax.random.key(0), rows)
        sizes.append(
            len(make_advance(learner).lower(state, rows, jax.random.key(0), 0, 5).as_text())
        )
    assert abs(sizes[1] - sizes[0]) < 500  # the digits of the shapes


@pytest.mark.parametrize("rows", [2, 30, 1000, 10**6])
def test_held_out_rows_leave_some_on_both_sides(rows):
    held = held_out_rows(rows, 0.05, seed=0)
    assert 0 < held.sum() <= min(5000, np.ceil(0.05 * rows))
