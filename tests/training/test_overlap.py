import os
import signal
import threading
import time

import pytest

from itpo_jax.core.interrupts import Interrupted
from itpo_jax.training import overlap as module
from itpo_jax.training.overlap import Job, overlap


@pytest.fixture(autouse=True)
def _two_threads(monkeypatch):
    monkeypatch.setattr(module, "threads", lambda: 2)


def test_independent_jobs_meet_and_a_dependent_one_waits():
    meeting, done = threading.Barrier(2), []

    def meet(stop):
        meeting.wait(60)
        done.append("met")

    overlap({"a": Job(meet), "c": Job(lambda stop: done.append("c"), ["a", "b"]), "b": Job(meet)})
    assert done == ["met", "met", "c"]


@pytest.mark.parametrize(
    ("fault", "raised"),
    [
        (lambda: 1 / 0, ZeroDivisionError),
        (lambda: os.kill(os.getpid(), signal.SIGTERM), Interrupted),
    ],
)
def test_an_error_or_a_signal_lets_the_running_save_and_starts_nothing_more(fault, raised):
    done = []

    def long(stop):
        while not stop():
            time.sleep(0.01)
        done.append("saved")

    later = Job(lambda stop: done.append("later"), ["long"])
    with pytest.raises(raised):
        overlap({"long": Job(long), "faulty": Job(lambda stop: fault()), "later": later})
    assert done == ["saved"]
