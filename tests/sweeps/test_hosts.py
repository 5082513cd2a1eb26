"""Hosts and jobs: none depends on another, and options reach Slurm as they were meant."""

import functools
import os
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import pytest
import submitit

from itpo_jax import ItpoError
from itpo_jax.core.interrupts import deferred_signals
from itpo_jax.sweeps import hosts, slurm
from tests.sweeps.test_sweep import finish, returns, start


@pytest.fixture
def flags(pendulum_log, tmp_path):
    data = ["--env=Pendulum-v1", f"--dataset={pendulum_log}", "--preset=smoke", "--steps=4"]
    grid = ["--leash=2", "--H=2", "--episodes=2", "--max_episode_steps=6", "--seed=1,2"]
    return [*data, *grid, f"--out={tmp_path}"]


@pytest.mark.slow
def test_a_host_finishes_its_share_and_caches_its_programs_with_the_other_gone(
    flags, tmp_path, monkeypatch
):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.setenv("ITPO_CACHE_DIR", str(tmp_path / "cache"))
    finish(start(*flags, "--shard=1/2"))
    assert ["seed2" in name for name in returns(tmp_path)] == [True]
    assert list(tmp_path.glob("cache/compiled/*"))


def test_a_host_with_a_bad_folder_exits_at_once(flags):
    assert "Cannot use" in finish(start(*flags, "--shard=1/2", "--out=nowhere://x"), 2)


@pytest.mark.slow
def test_a_host_stops_on_sigterm_while_it_evaluates(flags, tmp_path):
    host = start(*flags, "--shard=0/2", "--max_episode_steps=100000000")
    while (line := host.stdout.readline()) and not line.startswith("base"):
        pass
    host.terminate()
    finish(host, -signal.SIGTERM)
    assert list(tmp_path.glob("runs/*/summary.json"))


def test_hosts_learn_their_places_without_joining():
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    ask = functools.partial(
        hosts.ask_cluster,
        coordinator_address=address,
        coordinator_bind_address=address,
        num_processes=2,
        cluster_detection_method="deactivate",
    )
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(lambda i: ask(process_id=i), (0, 1))) == [(0, 2), (1, 2)]
    assert not jax.distributed.is_initialized()


def test_a_launchers_variables_give_the_place_and_the_gpu(monkeypatch):
    chosen = {}
    monkeypatch.setattr(jax.config, "update", chosen.__setitem__)
    step = {"SLURM_PROCID": "5", "SLURM_NTASKS": "8", "SLURM_LOCALID": "1"}
    assert hosts.find_place(step | {"CUDA_VISIBLE_DEVICES": "3"}) == (5, 8)
    assert not chosen
    assert hosts.find_place(step | {"CUDA_VISIBLE_DEVICES": "0,1"}) == (5, 8)
    assert chosen["jax_cuda_visible_devices"] == "1"


def test_options_reach_the_jobs_script(tmp_path, monkeypatch):
    sbatch = tmp_path / "sbatch"
    sbatch.write_text(f'#!/bin/sh\ncp "$1" {tmp_path}/script\nexit 1\n')
    for name in (sbatch, tmp_path / "srun"):
        name.touch()
        name.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    options = slurm.parse_options(
        "slurm_partition=a,b,slurm_setup=module load cuda,slurm_srun_args=--cpu-bind=none,"
        'mem_gb=1.5,slurm_additional_parameters={qos="x",nice=3},slurm_exclude=n[1,2],'
        'slurm_teardown=["echo a,b=1", "echo c"],slurm_account=007'
    )
    with pytest.raises(ItpoError, match="Could not submit"):
        slurm.submit(None, "slurm", 1, options, tmp_path / "logs", print)
    lines = Path(tmp_path, "script").read_text().splitlines()
    wanted = ["partition=a,b", "mem=1536MB", "qos=x", "nice=3", "exclude='n[1,2]'", "account=007"]
    assert {f"#SBATCH --{each}" for each in wanted} <= set(lines)
    assert {"module load cuda", "echo a,b=1", "echo c"} <= set(lines)
    assert any(line.startswith("srun") and " --cpu-bind=none " in line for line in lines)


def test_a_job_saves_on_sigterm_and_lives_until_it_is_queued_again(monkeypatch):
    saved = []

    def work(*_):
        if saved:
            return [], 1
        with deferred_signals() as pending:
            signal.raise_signal(signal.SIGTERM)
            saved.append(pending())
        raise AssertionError("the signal did not stop the stage")

    monkeypatch.setattr(slurm, "work", work)
    worker = slurm._Worker()
    assert worker(None, 0, 1) == ([], 1)
    assert saved == [signal.SIGTERM]
    again = worker.checkpoint(None, 0, 1)
    assert isinstance(again, submitit.helpers.DelayedSubmission)
    assert again.args == (None, 0, 1)


def test_a_job_that_is_out_of_time_saves_before_submitit_ends_it(monkeypatch):
    events = []

    def work(*_):
        with deferred_signals() as pending:
            signal.raise_signal(signal.SIGUSR2)
            events.append("saved" if pending() else "ran on")

    def requeue(*_):
        events.append("queued again")
        raise SystemExit

    monkeypatch.setattr(slurm, "work", work)
    before = signal.signal(signal.SIGUSR2, requeue)
    try:
        with pytest.raises(SystemExit):
            slurm._Worker()(None, 0, 1)
    finally:
        signal.signal(signal.SIGUSR2, before)
    assert events == ["saved", "queued again"]
