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
from tests.conftest import ROOT

ARCHIVE = zipfile.ZipFile(Path(__file__).with_name("v1.zip"))
EXPECTED = json.loads(ARCHIVE.read("expected.json"))
COMMANDS = EXPECTED["commands"]
MORE = json.loads(Path(__file__).with_name("v1_actions.json").read_text())
CHANGELOG = (ROOT / "CHANGELOG.md").read_text()
RETIRED = {"blend", "reward_weight", "noise_scale", "per_weight"}
RETIRED |= {"coordinator", "processes", "process"}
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


def is_guarded(settings):
    return bool(settings.get("leash"))


UNGUARDED = [case for case in [*EXPECTED["actions"], *MORE] if not is_guarded(case[1])]


@pytest.mark.parametrize("case", [x for x in UNGUARDED if x[0] != "half"], ids=lambda x: str(x[:2]))
def test_a_stored_run_gives_the_same_actions(case):
    assert_actions(*case)


@pytest.mark.parametrize("settings", [{"leash": 0.05}, {"verdict": False}], ids=str)
def test_that_releases_guard_is_refused_with_the_remedy(settings):
    with pytest.raises(itpo_jax.ItpoError, match=r"--update=paper\. Repeat its training command"):
        itpo_jax.load_controller("run", **settings)


def test_a_run_that_adapted_plays_its_base_policy_and_says_why():
    summary = json.loads(Path("run/summary.json").read_text())
    summary["trust"]["meanflow"]["leash"] = 0.2
    Path("run/summary.json").write_text(json.dumps(summary))
    with pytest.warns(itpo_jax.ItpoWarning, match="keeps the base policy.*Repeat its training"):
        assert_actions(*EXPECTED["actions"][0])


@pytest.mark.slow
def test_a_half_finished_run_resumes_to_the_same_actions():
    agent = contents("half/rebrac/**/*")
    assert [each.name for each in Path("half/reward/checkpoints").iterdir()] == ["10"]
    assert train.main([*COMMANDS["train"]["half"], "--run_dir=half"]) == 0
    assert agent.items() <= contents("half/rebrac/**/*").items()
    assert [each.name for each in Path("half/reward/checkpoints").iterdir()] == ["20"]
    for case in MORE[:2]:
        assert_actions(*case)


@pytest.mark.slow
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
    assert not any(each.is_outdated for each in open_run(name).summary().trust.values())
    assert_actions(name, settings | {"leash": 0}, actions)
    adapted = itpo_jax.load_controller(name, leash=1).act(EXPECTED["observations"][0])
    assert abs(adapted[0] - actions[0]) > 1e-3


def test_an_evaluation_gives_the_stored_base_episodes_and_all_the_keys():
    flags = [each for each in COMMANDS["eval"] if not each.startswith("--leash")]
    assert itpo_eval.main([*flags, "--out=again.json"]) == 0
    then, now = (json.loads(Path(name).read_text()) for name in ("result.json", "again.json"))
    for key, value in then.items():
        assert not isinstance(value, dict) or value.keys() <= now[key].keys()
    for side in ("base", "adapted"):
        np.testing.assert_allclose(now[side]["returns"], then["base"]["returns"], atol=1e-3)
    assert now["paper"]["returns"] != now["base"]["returns"]


@pytest.mark.slow
def test_a_stored_sweep_is_done_and_a_missing_trial_brings_its_run_up_to_date(capsys):
    stored = contents("sweep/results/*/*")
    assert sweep.main(COMMANDS["sweep"]) == 0
    assert contents("sweep/results/*/*") == stored
    assert ": gain" not in capsys.readouterr().out
    (last,) = (path for path in stored if "tuning" not in path.name)
    last.unlink()
    assert sweep.main(COMMANDS["sweep"]) == 0
    then, now = json.loads(stored[last]), json.loads(last.read_text())
    assert then["trial"].items() <= now["trial"].items()
    np.testing.assert_allclose(now["base"]["returns"], then["base"]["returns"], atol=1e-3)
    assert "value" in now["training"]["weights"]


def test_stored_results_give_the_same_report():
    assert report.main(["sweep", "result.json", "--out=report"]) == 0
    # An interval's last digits depend on SciPy's version.
    texts = Path("report/gains.csv").read_text(), EXPECTED["gains"]
    now, then = (re.sub(r"(\.\d{8})\d+", r"\1", text) for text in texts)
    # That release gave our controller the paper's name, and Algorithm 1 a suffix.
    then = re.sub(r"FlowMPC \(guarded\)", "GuardedMPC (meanflow)", then)
    then = then.replace("per_weight=", "optimizer=sgd, per_weight=")  # a newer setting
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


def assert_flags(command, then):
    main = importlib.import_module(f"experiments.{command.partition('.')[0]}").main
    assert main(["--help"]) == 0  # which defines the flags that follow from tables
    gone = set(then) - set(inspect.getmodule(main).COMMAND.flags)
    assert gone <= RETIRED
    assert all(f"`--{name}`" in CHANGELOG for name in gone)


@pytest.mark.parametrize("command", EXPECTED["flags"])
def test_every_flag_is_still_there_or_has_its_upgrade_step(command):
    assert_flags(command, EXPECTED["flags"][command])


def assert_keywords(name, then):
    assert name in itpo_jax.__all__
    if then is None:
        return
    now = inspect.signature(getattr(itpo_jax, name)).parameters
    for place, (keyword, kind, required) in enumerate(then):
        if keyword in RETIRED:
            assert f"{keyword}=" in CHANGELOG
            continue
        assert now[keyword].kind.name == kind
        assert required or now[keyword].default is not inspect.Parameter.empty
        assert "POSITIONAL" not in kind or list(now)[place] == keyword
    added = [now[each] for each in now.keys() - {keyword for keyword, *_ in then}]
    assert all(each.default is not each.empty for each in added)


@pytest.mark.parametrize("name", EXPECTED["names"])
def test_every_public_name_keeps_its_keywords(name):
    assert_keywords(name, EXPECTED["names"][name])


@pytest.mark.slow
def test_the_released_page_on_extending_runs_after_the_changelogs_steps(monkeypatch):
    monkeypatch.setattr("itpo_jax.training.train.default_preset", lambda: "smoke")
    names = {"__name__": __name__}
    page = Path(__file__).with_name("extending_v1.txt").read_text()
    for old, new in re.findall(r"(?m)^\| `(itpo_jax[\w.]+)` \| `(itpo_jax[\w.]+)` \|", CHANGELOG):
        page = page.replace(f"from {old} import", f"from {new} import")
    exec(page, names)
    base = names["actor"].apply(names["params"], np.float32([1, 0, 0]))
    np.testing.assert_allclose(names["action"], base, atol=1e-6)
    assert names["brake"] < -0.2


def test_the_released_paths_of_sweep_files_work_from_any_folder(capsys):
    assert sweep.main(["sweeps/ours/a*.toml", "sweeps/paper/flowmpc.toml", "--dry_run"]) == 0
    assert "FlowMPC-tuning-rebrac-seed0" in capsys.readouterr().out
