"""The manual against the committed files."""

import json
import re

import pytest

from experiments.measurements import pages, record, study, tables
from itpo_jax.commands import itpo_eval, sweep
from itpo_jax.core.errors import ItpoError
from itpo_jax.sweeps import trials
from itpo_jax.sweeps.files import read_grids
from tests.conftest import ROOT


def test_the_pages_show_the_committed_results():
    for path, text in pages.filled_pages().items():
        assert path.read_text() == text


def test_a_row_takes_no_results_from_two_trainings_of_one_seed():
    one = study.read("strong")[0]
    assert tables.base_score([one, one]) == f"{one['base']:.1f}"
    with pytest.raises(ItpoError, match="different trainings"):
        tables.base_score([one, one | {"policy": "0"}])


def test_the_committed_results_are_all_from_our_sweep_files():
    for file in ROOT.glob("experiments/sweeps/ours/*.toml"):
        asked = trials.trials_of(read_grids(file), "small")
        runs = {(trial.env.removesuffix("-v2"), trial.agent, trial.seed) for trial in asked}
        assert {(x["task"], x["agent"], x["seed"]) for x in study.existing(file.stem)} <= runs


def test_every_committed_row_names_its_commit_and_machine():
    for row in study.read(*(path.stem for path in study.RESULTS.glob("*.csv"))):
        assert re.fullmatch(r"[0-9a-f]{7,}", row["commit"])
        assert row["machine"]


def test_a_result_becomes_a_row_and_replaces_its_namesake(tiny_run, tmp_path, monkeypatch):
    monkeypatch.setattr(study, "RESULTS", tmp_path)
    for episodes in (2, 3):
        out = tmp_path / f"{episodes}.json"
        flags = ["--update=guarded", "--leash=1", "--max_episode_steps=3", f"--out={out}"]
        assert itpo_eval.main([f"--run_dir={tiny_run}", f"--episodes={episodes}", *flags]) == 0
        record.main("mine", str(out))
    (row,), result = study.read("mine"), json.loads(out.read_text())
    assert (row["task"], row["episodes"], row["radius"]) == ("Pendulum-v1", 3, 1)
    assert row["adapted"] == pytest.approx(sum(result["adapted"]["returns"]) / 3, rel=1e-5)
    assert result["versions"]["cpu"] in row["machine"]


def test_the_sweep_pages_file_lists_its_work(tmp_path, capsys):
    (grid,) = re.findall(r"(?s)```toml\n(.*?)```", (ROOT / "docs" / "sweeps.md").read_text())
    (tmp_path / "mine.toml").write_text(grid)
    assert sweep.main([f"{tmp_path}/mine.toml", f"--out={tmp_path}", "--dry_run"]) == 0
    assert "30 of 30 trials to do, on 8 runs" in capsys.readouterr().out


def test_links_between_pages_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), (page, name)
            if anchor:
                titles = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
                assert anchor in [re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles], page
