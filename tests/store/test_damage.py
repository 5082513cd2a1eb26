"""Stored work that has changed is named as damaged, and paths and text stay what they are."""

import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest

import itpo_jax
from itpo_jax.commands import export, itpo_eval, sweep, train
from itpo_jax.core.files import show_warning
from itpo_jax.store import checkpoints
from itpo_jax.training.tracking import trackers
from tests.conftest import ROOT, TINY
from tests.released.test_v1_extended import ARCHIVE, COMMANDS

pytestmark = pytest.mark.filterwarnings("ignore::itpo_jax.ItpoWarning")


def flip_a_bit(folder):
    """As a disk would, beneath Orbax's own format."""
    (step,) = (int(path.name) for path in folder.glob("[0-9]*"))
    arrays = checkpoints._read(folder / str(step) / "default")
    name = max(arrays, key=lambda name: arrays[name].size * (arrays[name].dtype == "f4"))
    arrays[name] = arrays[name].copy()
    arrays[name].reshape(-1).view("u1")[0] ^= 1
    shutil.rmtree(folder / str(step) / "default")
    checkpoints._write(folder / str(step) / "default", arrays)


def test_a_flipped_bit_is_refused_by_every_command(tiny_run, pendulum_log, tmp_path, capsys):
    run = shutil.copytree(tiny_run, tmp_path / "run")
    flip_a_bit(run / "rebrac" / "checkpoints")
    with pytest.raises(itpo_jax.ItpoError, match=r"damaged.*Restore it.*train again"):
        itpo_jax.load_controller(run)
    with pytest.raises(itpo_jax.ItpoError, match="damaged"):
        itpo_jax.train(itpo_jax.load_dataset(pendulum_log, env="Pendulum-v1"), run, **TINY)
    for command in (itpo_eval, export):
        assert command.main([f"--run_dir={run}"]) == 2
        assert "damaged" in capsys.readouterr().err


@pytest.mark.parametrize("stage", ["value", "survival"])
def test_so_is_a_change_in_a_run_with_no_checksums(tmp_path, monkeypatch, capsys, stage):
    ARCHIVE.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)
    again = [*COMMANDS["train"]["run"], "--run_dir=run"]
    if stage == "survival":
        shutil.rmtree("run/survival")
    else:
        flip_a_bit(tmp_path / "run" / stage / "checkpoints")
        assert train.main(again) == 2
    with pytest.raises(itpo_jax.ItpoError, match=f"damaged.*run/{stage}.*Restore them"):
        itpo_jax.load_controller("run")


def test_a_cached_program_that_was_cut_short_is_replaced(capsys):
    def compile_():
        def cut_short(x):
            return x * os.getpid()

        return jax.jit(cut_short)(np.ones(3))

    compile_()
    entries = list(Path(jax.config.jax_compilation_cache_dir).glob("jit_cut_short-*-cache"))
    entry = max(entries, key=lambda path: path.stat().st_mtime)
    entry.write_bytes(entry.read_bytes()[:50])
    with warnings.catch_warnings(action="always"):
        warnings.showwarning = show_warning
        compile_()
    assert entry.stat().st_size > 50
    assert not capsys.readouterr().err


def test_a_deleted_hosted_run_gets_a_fresh_id_that_lasts(tiny_run, tmp_path, monkeypatch):
    run, wandb, ids = shutil.copytree(tiny_run, tmp_path / "run"), mock.Mock(Error=KeyError), []

    def init(id, **_):
        ids.append(id)
        return mock.Mock() if id != ids[0] else {}["previously created and deleted"]

    wandb.init = init
    monkeypatch.setitem(sys.modules, "wandb", wandb)
    for _ in range(2):
        with trackers(["wandb"]) as on_row:
            on_row(run / "reward", {"step": 1})
    assert ids[0] != ids[1] == ids[2]


def test_a_tilde_is_the_home_folder_and_a_printed_command_is_quoted(
    tiny_run, tmp_path, monkeypatch, capsys
):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    shutil.copytree(tiny_run, "run")
    flags = ["--run_dir=~/run", "--episodes=1", "--max_episode_steps=2", "--out=~/x.json"]
    assert itpo_eval.main([*flags, "--update=guarded", "--diagnostics=~/a; b"]) == 0
    assert f"itpo plot '{tmp_path}/a; b/episode-0.json'" in capsys.readouterr().out
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a; b", "run", "x.json"]


def test_a_line_break_never_reaches_a_jobs_script(pendulum_log, tmp_path, capsys):
    flags = ["--env=Pendulum-v1", f"--dataset={pendulum_log}", "--executor=local"]
    assert sweep.main([*flags, f"--out={tmp_path}/a\ntouch b"]) == 2
    assert "line break" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_command_also_runs_as_a_script():
    done = subprocess.run(
        [sys.executable, ROOT / "experiments" / "train.py", "--help"], capture_output=True
    )
    assert (done.returncode, b"--dataset" in done.stdout) == (0, True)
