"""What commit e4a800f stored and offered must keep working. write_v1.py made the files."""

import importlib
import inspect
import json
import re
import zipfile
from pathlib import Path

import numpy as np
import pytest

import itpo_jax
from itpo_jax.commands import collect, itpo_eval, plot, report, sweep, train
from itpo_jax.data.generate.behaviour import load_snapshots
from itpo_jax.run.record import open_run

ARCHIVE = zipfile.ZipFile(Path(__file__).with_name("v1.zip"))
EXPECTED = json.loads(ARCHIVE.read("expected.json"))
COMMANDS = EXPECTED["commands"]
pytestmark = pytest.mark.filterwarnings("ignore::itpo_jax.ItpoWarning")


@pytest.fixture(autouse=True)
def _stored(tmp_path, monkeypatch):
    ARCHIVE.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)


def contents(pattern):
    return {path: path.read_bytes() for path in Path().glob(pattern) if path.is_file()}


def assert_actions(run, settings, expected):
    controller = itpo_jax.load_controller(run, **settings)
    controller.reset(seed=3)
    found = [controller.act(each)[0] for each in EXPECTED["observations"]]
    np.testing.assert_allclose(found, expected, atol=2e-4)


@pytest.mark.parametrize("case", [x for x in EXPECTED["actions"] if x[0] != "half"], ids=str)
def test_a_stored_run_gives_the_same_actions(case):
    assert_actions(*case)


def test_a_half_finished_run_resumes_to_the_same_actions():
    agent = contents("half/rebrac/**/*")
    assert [each.name for each in Path("half/reward/checkpoints").iterdir()] == ["10"]
    assert train.main([*COMMANDS["train"]["half"], "--run_dir=half"]) == 0
    assert agent.items() <= contents("half/rebrac/**/*").items()
    _, settings, actions = next(each for each in EXPECTED["actions"] if each[0] == "half")
    assert_actions("half", settings | {"critic": True}, actions)


def test_repeating_a_finished_runs_command_adds_the_new_stages_and_nothing_else(capsys):
    name, settings, actions = EXPECTED["actions"][0]
    assert itpo_eval.main([f"--run_dir={name}", "--imagined"]) == 2
    assert "Repeat its training command" in capsys.readouterr().err
    stored, stages = contents(f"{name}/*/**/*"), set(Path(name).iterdir())
    for _ in range(2):
        assert train.main([*COMMANDS["train"][name], f"--run_dir={name}"]) == 0
        assert stored.items() <= contents(f"{name}/*/**/*").items()
    added = {each.name for each in set(Path(name).iterdir()) - stages if each.is_dir()}
    assert added == {"ensemble", "judge", "value"}
    assert not any(each.of_critic for each in open_run(name).summary().trust.values())
    assert_actions(name, settings | {"critic": True, "leash": 0}, actions)  # as its verdict was
    assert np.isfinite(itpo_jax.load_controller(name, leash=1).act(EXPECTED["observations"][0]))


def test_an_evaluation_gives_the_stored_result_with_all_its_keys():
    assert itpo_eval.main([*COMMANDS["eval"], "--out=again.json"]) == 0
    then, now = (json.loads(Path(name).read_text()) for name in ("result.json", "again.json"))
    for key, value in then.items():
        assert not isinstance(value, dict) or value.keys() <= now[key].keys()
    assert then["settings"].items() <= now["settings"].items()
    for side in ("base", "adapted"):
        np.testing.assert_allclose(now[side]["returns"], then[side]["returns"], atol=1e-3)


def test_a_stored_sweep_is_done_and_resumes_to_the_same_result(capsys):
    stored = contents("sweep/results/*/*")
    assert sweep.main(COMMANDS["sweep"]) == 0
    assert contents("sweep/results/*/*") == stored
    assert ": gain" not in capsys.readouterr().out
    (last,) = (path for path in stored if "tuning" not in path.name)
    last.unlink()
    assert sweep.main(COMMANDS["sweep"]) == 0
    then, now = json.loads(stored[last]), json.loads(last.read_text())
    assert then["trial"].items() <= now["trial"].items()
    np.testing.assert_allclose(now["adapted"]["returns"], then["adapted"]["returns"], atol=1e-3)


def test_stored_results_give_the_same_report():
    assert report.main(["sweep", "result.json", "--out=report"]) == 0
    # An interval's last digits depend on SciPy's version.
    texts = Path("report/gains.csv").read_text(), EXPECTED["gains"]
    now, then = (re.sub(r"(\.\d{8})\d+", r"\1", text) for text in texts)
    # That release gave our controller the paper's name, and Algorithm 1 a suffix.
    then = re.sub(r"FlowMPC \(guarded\)", "GuardedMPC (meanflow)", then)
    assert sorted(now.splitlines()) == sorted(then.splitlines())
    assert "no dataset of its own" in Path("report/failures.csv").read_text()
    for name in ("result.json", "steps/episode-0.json"):
        assert plot.main([name]) == 0


def test_a_stored_collector_gives_the_same_snapshots(minari_root):
    before = load_snapshots(Path("collector/snapshots.npz"))
    assert collect.main(COMMANDS["collect"]) == 0
    np.testing.assert_equal(
        [each.layers for each in load_snapshots(Path("collector/snapshots.npz"))],
        [each.layers for each in before],
    )
    assert len(itpo_jax.load_dataset("itpo/Pendulum-v1/replay-seed0-v0")) == 400


@pytest.mark.parametrize("command", EXPECTED["flags"])
def test_every_flag_is_still_there(command):
    flags = importlib.import_module(f"experiments.{command}").COMMAND.flags
    assert set(EXPECTED["flags"][command]) <= set(flags)


def assert_keywords(name, then):
    assert name in itpo_jax.__all__
    if then is None:
        return
    now = inspect.signature(getattr(itpo_jax, name)).parameters
    for place, (keyword, kind, required) in enumerate(then):
        assert now[keyword].kind.name == kind
        assert required or now[keyword].default is not inspect.Parameter.empty
        assert "POSITIONAL" not in kind or list(now)[place] == keyword
    added = [now[each] for each in now.keys() - {keyword for keyword, *_ in then}]
    assert all(each.default is not each.empty for each in added)


@pytest.mark.parametrize("name", EXPECTED["names"])
def test_every_public_name_keeps_its_keywords(name):
    assert_keywords(name, EXPECTED["names"][name])


def test_the_released_page_on_extending_still_runs(monkeypatch):
    monkeypatch.setattr("itpo_jax.training.train.default_preset", lambda: "smoke")
    names = {"__name__": __name__}
    exec(Path(__file__).with_name("extending_v1.txt").read_text(), names)
    assert np.abs(names["action"]) <= 2
    assert names["brake"] < -0.2


def test_the_released_paths_of_sweep_files_work_from_any_folder(capsys):
    assert sweep.main(["sweeps/ours/a*.toml", "sweeps/paper/flowmpc.toml", "--dry_run"]) == 0
    assert "FlowMPC-tuning-rebrac-seed0" in capsys.readouterr().out
