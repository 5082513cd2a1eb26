"""The accelerator study: a whole rehearsal on the CPU, and its schedule with a made-up clock."""

import json
import time

import pytest

import itpo_jax
from itpo_jax.commands.accelerator import command as study
from itpo_jax.commands.accelerator import jobs
from itpo_jax.data.generate import generated


@pytest.mark.slow
def test_a_rehearsal_runs_every_job_and_a_second_call_runs_none(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(generated, "ROWS", 300)
    monkeypatch.setenv("ITPO_CACHE_DIR", str(tmp_path / "cache"))
    for body in ("hopper", "walker2d"):
        itpo_jax.load_dataset("generated", env=f"{body}-medium-replay")
    flags = ["--rehearse", f"--run_dir={tmp_path}", "--minutes=600"]
    assert study.main(flags) == 0, (tmp_path / "study.json").read_text()
    printed = capsys.readouterr().out
    assert all(x in printed for x in ("measure nothing", "million ReBRAC", "study is complete"))
    found = json.loads((tmp_path / "study.json").read_text())["jobs"]
    assert "ok     gradient" in found["selftest"]["output"]
    first, second = (found[f"evaluate {seed}"]["found"] for seed in (0, 1))
    assert len(first["base"]) == len(first["paper"]) == len(first["guarded"]) == 2
    assert (second["guarded"], second["settings"]["eta"]) == (None, 5e-5)
    assert found["train 1"]["found"].keys() == {"rebrac", "reward", "diffusion"}
    assert str(tmp_path) not in json.dumps(found)
    monkeypatch.setattr(study, "run_piece", None)
    assert study.main(flags) == 0
    assert study.main(flags[1:]) == 2


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Its jobs take the minutes in `needs`, resume, and note each piece."""

    class Machine:
        def __init__(self):
            self.now, self.pieces, self.broken, self.spent = 0.0, [], None, {}
            self.needs = {"train-0": 9, "evaluate-0": 2, "train-1": 3, "train-2": 3}

        def run_piece(self, words, log, seconds):
            log.write_text("the last line")
            left = 60 * self.needs.get(log.stem, 1) - self.spent.get(log.stem, 0)
            self.now += (took := min(left, seconds))
            self.spent[log.stem] = self.spent.get(log.stem, 0) + took
            self.pieces.append((log.stem, took / 60))
            return None if took < left else int(log.stem == self.broken)

        def run(self, *flags):
            self.pieces.clear()
            return study.main([f"--run_dir={tmp_path}", *flags])

        def states(self):
            found = json.loads((tmp_path / "study.json").read_text())["jobs"]
            return {name: each["state"] for name, each in found.items()}

    made, job = Machine(), jobs.Job
    monkeypatch.setattr(jobs, "Job", lambda name, words, read=None: job(name, words))
    monkeypatch.setattr(jobs.importlib.util, "find_spec", lambda name: None)
    monkeypatch.setattr(study, "run_piece", made.run_piece)
    monkeypatch.setattr(study.time, "monotonic", lambda: made.now)
    return made


def test_pieces_are_short_and_seeds_are_added_while_they_fit(machine):
    assert machine.run("--minutes=27") == 0
    assert machine.pieces == [
        *(("selftest", 1), ("step", 1), ("seeds", 1)),
        *(("train-0", 8), ("train-0", 1), ("evaluate-0", 2), ("filling", 1)),
        *(("train-1", 3), ("evaluate-1", 1), ("train-2", 3), ("evaluate-2", 1)),
        *(("train-3", 1), ("evaluate-3", 1), ("train-4", 1), ("evaluate-4", 1)),
    ]


def test_a_call_stops_on_time_with_a_whole_file_and_the_next_goes_on(machine, capsys):
    assert machine.run("--stop_after=8") == 0
    assert machine.now == 8 * 60
    assert "more to do" in capsys.readouterr().out
    assert machine.states()["train 0"] == "stopped"
    assert machine.run("--stop_after=8") == 0
    assert machine.pieces[:3] == [("train-0", 4), ("evaluate-0", 2), ("filling", 1)]


def test_a_failure_is_recorded_spares_the_other_jobs_and_is_tried_again(machine):
    machine.broken = "step"
    assert machine.run() == 2
    assert [name for name, state in machine.states().items() if state != "done"] == ["step"]
    machine.broken = None
    assert machine.run() == 0
    assert [name for name, _ in machine.pieces] == ["step"]


def test_a_command_that_is_out_of_time_is_told_to_stop(tmp_path, monkeypatch):
    (tmp_path / "itpo_jax.py").write_text(  # which takes the package's place in the child
        "import signal, sys, time\n"
        "signal.signal(signal.SIGTERM, lambda *_: sys.exit('saved'))\n"
        "print('ready', flush=True)\n"
        "time.sleep(600)\n"
    )
    monkeypatch.chdir(tmp_path)
    wait, log = study.subprocess.Popen.wait, tmp_path / "log"

    def once_it_is_ready(child, timeout=None):
        while "ready" not in log.read_text():
            time.sleep(0.01)
        return wait(child, timeout)

    monkeypatch.setattr(study.subprocess.Popen, "wait", once_it_is_ready)
    assert study.run_piece(["endless"], log, study.SAVING_SECONDS) is None
    assert log.read_text() == "ready\nsaved\n"
