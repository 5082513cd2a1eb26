"""The control loop among bad values, bad disks, threads and plants that never reset."""

import contextlib
import gc
import os
import subprocess
import sys
import threading
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import itpo_jax
from itpo_jax import ItpoError, ItpoWarning, load_dataset
from itpo_jax.deploy import controller as live
from itpo_jax.deploy import recorder
from itpo_jax.deploy.episode_log import episode_files, read_piece
from tests.conftest import ROOT
from tests.deploy import toy

pytestmark = pytest.mark.filterwarnings("ignore::itpo_jax.ItpoWarning")
BAD = [[np.nan], [3e38], [-3e38], [1e300], np.ma.array([1.0], mask=True), [1, 2], "x", None, {}]


@pytest.fixture
def disk(monkeypatch):
    """Set it to make every write fail."""
    full, write = threading.Event(), recorder.write_piece

    def failing(path, arrays):
        if full.is_set():
            raise OSError(28, "No space left on device")
        write(path, arrays)

    monkeypatch.setattr(recorder, "write_piece", failing)
    return full


def logged(folder, name):
    return [x for path in episode_files(folder) for x in read_piece(path)[name].ravel().tolist()]


def drive(controller, steps, pay=lambda: 0.0, **end):
    for step in range(steps):
        controller.act([step % 2])
        controller.observe([(step + 1) % 2], pay(), **(end if step == steps - 1 else {}))


@pytest.mark.parametrize("seed", range(6))
def test_random_calls_bad_values_and_write_failures_lose_no_finished_row(
    tmp_path, disk, monkeypatch, seed
):
    monkeypatch.setattr(recorder, "PIECE_ROWS", 7)
    rng, rewards, falls = np.random.default_rng(seed), [], []
    controller = toy.controller(seed % 2, log=tmp_path)

    def value(good):
        return BAD[rng.integers(len(BAD))] if rng.random() < 0.06 else good

    for call in range(600):
        with contextlib.suppress(ItpoError):
            match rng.choice(
                ["act", "observe", "reset", "info", "disk"], p=[0.45, 0.45, 0.03, 0.04, 0.03]
            ):
                case "act":
                    assert 0 <= controller.act(value(rng.normal(size=1)))[0] <= 200
                case "observe":
                    fell, applied = rng.random() < 0.05, value(None)
                    controller.observe(
                        value([1.0]), value(call), fell, value(False), action=applied
                    )
                    rewards, falls = [*rewards, call], [*falls, fell]
                case "reset":
                    controller.reset(None)
                case "info":
                    _ = controller.info
                case "disk":
                    disk.clear() if disk.is_set() else disk.set()
    disk.clear()
    controller.close()
    assert len(rewards) > 50
    assert (logged(tmp_path, "rewards"), logged(tmp_path, "terminals")) == (rewards, falls)
    assert np.isfinite(load_dataset(tmp_path).observations).all()


def test_every_bad_observation_is_refused_and_so_is_an_action_that_is_not_finite():
    controller = toy.controller()
    for bad in BAD:
        with pytest.raises(ItpoError):
            controller.act(bad)
    controller.act([1])
    with pytest.raises(ItpoError, match="Old Gym"):
        controller.observe([1], 0, False, {"TimeLimit.truncated": False})
    broken = toy.controller(around=lambda step: lambda *x: (np.full(1, np.nan), *step(*x)[1:]))
    with pytest.raises(ItpoError, match="no finite action"):
        broken.act([1])


@pytest.mark.parametrize("act_first", [False, True])
def test_the_applied_action_is_logged_and_forecast_with(tmp_path, act_first):
    with toy.controller(act_first, moved_by_action=True, log=tmp_path) as controller:
        controller.act([1])
        assert np.isnan(controller.info.surprise)
        controller.observe([9], 0, action=[150])  # 0.5 of the way up, so the forecast is 7 ± 2
        controller.act([9])
        assert controller.info.surprise == pytest.approx(1)
    assert load_dataset(tmp_path).actions.tolist() == [[150]]


def test_a_full_disk_is_told_of_once_and_the_episodes_stay_apart(tmp_path, disk):
    controller = toy.controller(log=tmp_path, base_returns=[0, 0, 0])
    disk.set()
    with pytest.warns(ItpoWarning, match="No space left") as said:
        drive(controller, 2, terminated=True)
        controller.reset()
        drive(controller, 2, truncated=True)
    assert (len(said), episode_files(tmp_path)) == (1, [])
    disk.clear()
    drive(controller, 2, truncated=True)
    data = load_dataset(tmp_path)
    assert (data.terminals.tolist(), len(data.episode_returns)) == ([0, 1, 0, 0, 0, 0], 3)


def test_a_disk_that_hangs_holds_up_one_episodes_end_and_no_more(tmp_path, monkeypatch):
    gate, write = threading.Event(), recorder.write_piece
    monkeypatch.setattr(recorder, "write_piece", lambda *x: gate.wait(60) and write(*x))
    monkeypatch.setattr(recorder, "_PATIENCE_SECONDS", 0.5)
    with toy.controller(log=tmp_path) as controller:
        for _ in range(200):
            drive(controller, 1, truncated=True)
        assert not episode_files(tmp_path)
        gate.set()
        monkeypatch.undo()
    assert len(episode_files(tmp_path)) == 200


@pytest.mark.parametrize("fails", [False, True])
@pytest.mark.slow
def test_a_plant_that_never_resets_is_logged_in_constant_memory(tmp_path, disk, monkeypatch, fails):
    monkeypatch.setattr(recorder, "PIECE_ROWS", 100)
    monkeypatch.setattr(recorder, "MOST_WAITING_BYTES", 10_000 if fails else 1 << 20)
    controller, sizes = toy.controller(log=tmp_path), []
    disk.set() if fails else None
    tracemalloc.start()
    for _ in range(3):
        drive(controller, 2000)
        controller._recorder._writer.settle()
        gc.collect()
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[2] - sizes[1] < 20_000  # the rows themselves are 36,000
    if not fails:
        data = load_dataset(tmp_path)
        assert (len(data), len(data.episode_returns)) == (5900, 1)


def test_a_script_that_just_ends_has_its_rows_where_it_named_them(tmp_path):
    code = (
        "import os; from tests.deploy import toy\n"
        "os.chdir(os.environ['HOME']); both = [toy.controller(log=x) for x in ('a', '~/b')]\n"
        "os.chdir('a')\n"
        "for c in both * 50: c.act([1]); c.observe([1], 0)"
    )
    environment = os.environ | {"HOME": str(tmp_path), "PYTHONPATH": str(ROOT)}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
    assert [len(load_dataset(tmp_path / name)) for name in "ab"] == [50, 50]
    assert sorted(path.name for path in tmp_path.glob("[!.]*")) == ["a", "b"]


def test_a_damaged_file_in_the_log_does_not_stop_a_start(tmp_path):
    (tmp_path / "episode-000001-00000000.npz").write_bytes(b"PK")
    with pytest.warns(ItpoWarning, match="damaged.*goes on without it"):
        assert toy.controller(log=tmp_path).act([1]) == pytest.approx(101)


def test_threads_take_turns_and_a_forked_process_is_refused(monkeypatch):
    controller = toy.controller(act_first=True)

    def loop(_):
        for _ in range(300):
            controller.act([0.001])
        controller.reset()

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(loop, range(3), timeout=120))
    assert controller.act([1]) == 100
    assert controller.info.skipped == 0
    with monkeypatch.context() as patch, pytest.raises(ItpoError, match="after a fork"):
        patch.setattr(live.os, "getpid", lambda: -1)
        controller.act([1])


def test_the_fallback_warns_once_in_each_episode(tiny_run):
    controller = itpo_jax.load_controller(tiny_run, leash=0.5)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("default")
        for seed in range(5):
            controller.reset(seed)
            for _ in range(2):
                controller.act([99, 0, 0])
    assert len(said) == 5


def punished(controller, sign=-1):
    noise = np.random.default_rng(0).normal
    return lambda: sign * (not controller.info.fell_back) + noise(0, 0.05)


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize("steps", [20, 3000], ids=["resets alone", "no episodes"])
def test_the_base_policy_takes_over_with_no_flag_at_all(tmp_path, steps, sign):
    with toy.controller(log=tmp_path) as controller:
        for _ in range(max(160 // steps, 1)):
            controller.reset()
            drive(controller, steps, punished(controller, sign))
    restarted = toy.controller(log=tmp_path)
    restarted.act([1])
    assert controller.info.fell_back == restarted.info.fell_back == (sign < 0)


def test_returns_under_another_step_limit_are_not_compared():
    """The base policy earned 5 in 5 steps. In 50, it earns 50 and the controller 25."""
    controller = toy.controller(stored=([5.0, 5.1, 4.9], 5))
    pay = punished(controller, -0.5)
    for _ in range(7):
        drive(controller, 50, lambda: 1 + pay(), truncated=True)
    assert controller.info.fell_back
