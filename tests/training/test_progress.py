"""What is finished follows from what it rests on."""

import json
import shutil

import pytest

import itpo_jax
from itpo_jax.run.record import open_run
from itpo_jax.run.summary import Reason, SafetyCheck
from itpo_jax.store import checkpoints
from itpo_jax.training import train as training
from tests.conftest import TINY

pytestmark = pytest.mark.usefixtures("no_learning")


@pytest.fixture
def again(tiny_run, pendulum_log, tmp_path, monkeypatch):
    """A copy of a run, and what trains it as other hardware would; that names what it trained."""
    run = shutil.copytree(tiny_run, tmp_path / "run")
    data, member_of = itpo_jax.load_dataset(pendulum_log, env="Pendulum-v1"), training.member_of

    def train():
        trained = []

        def otherwise(run, name, data, rows):
            trained.append(name)
            return member_of(run, name, data, rows.replace(rewards=rows.rewards + 1))

        monkeypatch.setattr(training, "member_of", otherwise)
        monkeypatch.setattr(
            training, "check_in_model", lambda *_: SafetyCheck(reason=Reason.DIVERGES)
        )
        itpo_jax.train(data, run, **TINY)
        return trained, open_run(run).summary().trust["meanflow"].reason is Reason.DIVERGES

    return run, train


def as_first_released(run):
    for path in run.glob("*/inputs.json"):
        path.unlink()
    summary = json.loads((run / "summary.json").read_text())
    del summary["trust"]["meanflow"]["rests_on"]
    (run / "summary.json").write_text(json.dumps(summary))


@pytest.mark.parametrize("old", [False, True])
@pytest.mark.parametrize(
    ("deleted", "expected"),
    [
        (None, []),
        ("judge", ["judge"]),
        ("rebrac", ["rebrac", "value", "meanflow"]),
        ("ensemble", ["ensemble", "value", "meanflow"]),
    ],
)
def test_what_rests_on_a_retrained_stage_is_done_again(again, old, deleted, expected):
    run, train = again
    if old:
        as_first_released(run)
    if deleted:
        shutil.rmtree(run / deleted / "checkpoints")
    assert train() == (expected, bool(deleted))


def test_a_checkpoint_from_elsewhere_is_noticed(again):
    run, train = again
    folder = run / "rebrac" / "checkpoints"
    arrays = checkpoints._read(folder / "4" / "default")
    checkpoints.discard(folder)
    checkpoints.save(folder, 4, {name: 2 * array for name, array in arrays.items()})
    assert train() == (["value", "meanflow"], True)
