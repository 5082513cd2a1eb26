"""A worker that goes through many tasks does not keep every compiled program."""

from types import SimpleNamespace

from itpo_jax.core.programs import shared
from itpo_jax.sweeps import work


def test_programs_last_through_one_task_and_no_longer(monkeypatch):
    shares, seen = [[SimpleNamespace(env=name)] for name in "aab"], []

    def share(*_):
        seen.append(shared("a test's program", object))
        return SimpleNamespace(finish=list)

    monkeypatch.setattr(work, "fetch", lambda sweep: None)
    monkeypatch.setattr(work, "deal", lambda *_: [shares])
    monkeypatch.setattr(work, "_Share", share)
    assert work.work(None, 0, 1, print) == ([], 3)
    assert seen[0] is seen[1] is not seen[2]
