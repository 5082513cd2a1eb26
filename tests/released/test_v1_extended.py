"""What commit ba6cd64 stored and offered must keep working. write_v1_extended.py made the files."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

import itpo_jax
from itpo_jax.commands import itpo_eval, refine, report, sweep, train
from itpo_jax.run.record import open_run
from tests.released.test_v1 import assert_flags, assert_keywords, contents

ARCHIVE = zipfile.ZipFile(Path(__file__).with_name("v1_extended.zip"))
EXPECTED = json.loads(ARCHIVE.read("expected.json"))
COMMANDS = EXPECTED["commands"]
pytestmark = pytest.mark.filterwarnings("ignore::itpo_jax.ItpoWarning")


@pytest.fixture(autouse=True)
def _stored(tmp_path, monkeypatch):
    ARCHIVE.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)


def assert_actions(controller, expected):
    controller.reset(seed=3)
    for observation, action in zip(EXPECTED["observations"], expected, strict=True):
        np.testing.assert_allclose(controller.act(observation), action, atol=5e-4)
        assert controller.info is not None  # which waits for an update under way


@pytest.mark.parametrize("case", EXPECTED["actions"], ids=lambda case: str(case[:2]))
def test_a_stored_run_gives_the_same_actions(case):
    run, settings, actions = case
    assert_actions(itpo_jax.load_controller(run, **settings), actions)


@pytest.mark.parametrize("name", EXPECTED["exports"])
def test_a_stored_export_gives_the_same_actions(name):
    assert_actions(itpo_jax.load_exported(name), EXPECTED["exports"][name])


@pytest.mark.parametrize("run", COMMANDS["train"])
def test_repeating_a_runs_command_keeps_its_weights_and_safety_checks(run):
    stored, checks = contents(f"{run}/*/**/*"), open_run(run).summary().trust
    assert train.main([*COMMANDS["train"][run], f"--run_dir={run}"]) == 0
    assert contents(f"{run}/*/**/*") == stored
    assert open_run(run).summary().trust == checks


def test_a_stored_run_is_read_from_a_bucket(bucket):
    bucket.pipe({f"bucket://b/{path}": content for path, content in contents("run/**/*").items()})
    _, settings, actions = EXPECTED["actions"][1]
    assert_actions(itpo_jax.load_controller("bucket://b/run", **settings), actions)


def test_a_stored_episode_log_gives_the_same_rows():
    data = itpo_jax.load_dataset("episodes", env="Pendulum-v1")
    for name, rows in EXPECTED["episodes"].items():
        np.testing.assert_array_equal(getattr(data, name), np.float32(rows))


def test_a_stored_episode_counts_for_the_same_controller():
    stored = contents("episodes/*")
    controller = itpo_jax.load_controller("run", leash=0.3, log="episodes", base_returns=[-30] * 3)
    controller.reset(seed=0)
    controller.act(EXPECTED["observations"][0])
    controller.observe(EXPECTED["observations"][1], 0.0, True)
    (new,) = contents("episodes/*").keys() - stored.keys()
    with np.load(min(stored)) as then, np.load(new) as now:
        assert then["player"] == now["player"]


def test_a_stored_refinement_is_done():
    stored = contents("refined/*/**/*")
    assert refine.main(COMMANDS["refine"]) == 0
    assert contents("refined/*/**/*") == stored


def test_an_evaluation_gives_the_stored_result_with_all_its_keys():
    assert itpo_eval.main([*COMMANDS["eval"], "--out=again.json"]) == 0
    then, now = (json.loads(Path(name).read_text()) for name in ("result.json", "again.json"))
    for key, value in then.items():
        assert not isinstance(value, dict) or value.keys() <= now[key].keys()
    assert then["settings"].items() <= now["settings"].items()
    for side in ("base", "adapted"):
        np.testing.assert_allclose(now[side]["returns"], then[side]["returns"], atol=1e-3)


def test_a_stored_sweep_is_done(capsys):
    stored = contents("sweep/results/*/*")
    assert sweep.main(COMMANDS["sweep"]) == 0
    assert contents("sweep/results/*/*") == stored
    assert ": gain" not in capsys.readouterr().out


def test_a_stored_report_is_known_as_ours_and_rewritten():
    Path("report/notes.txt").write_text("mine")
    assert report.main(["result.json", "--out=report"]) == 0
    assert len(Path("report/gains.csv").read_text().splitlines()) == 2
    assert Path("report/notes.txt").read_text() == "mine"


@pytest.mark.parametrize("command", EXPECTED["flags"])
def test_every_flag_is_still_there_or_has_its_upgrade_step(command):
    assert_flags(command, EXPECTED["flags"][command])


@pytest.mark.parametrize("name", EXPECTED["names"])
def test_every_public_name_keeps_its_keywords(name):
    assert_keywords(name, EXPECTED["names"][name])
