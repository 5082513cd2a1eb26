"""The manual against the committed files."""

import dataclasses
import re

import pytest

from experiments.measurements import pages, suite
from itpo_jax.commands import sweep
from itpo_jax.core.errors import ItpoError
from itpo_jax.evaluation.results import Result
from itpo_jax.sweeps import trials
from itpo_jax.sweeps.files import read_grids
from tests.conftest import ROOT


def test_the_pages_show_the_committed_results():
    for path, text in pages.filled_pages().items():
        assert path.read_text() == text


def test_a_row_takes_no_results_from_two_trainings_of_one_seed():
    one = Result.read(min((suite.RESULTS / "strong").glob("results/*/GuardedMPC-rebrac-*.json")))
    training = dataclasses.replace(one.training, weights=one.training.weights | {"rebrac": "0"})
    with pytest.raises(ItpoError, match="different trainings"):
        suite.run_row([one, dataclasses.replace(one, training=training)])


def test_the_committed_results_are_all_from_our_sweep_files():
    for file in ROOT.glob("experiments/sweeps/ours/*.toml"):
        asked = {trial.file_name for trial in trials.trials_of(read_grids(file), "small")}
        folder = ROOT / "experiments" / "results" / file.stem / "results"
        assert {str(path.relative_to(folder)) for path in folder.glob("*/*")} <= asked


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
