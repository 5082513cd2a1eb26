"""The results page against the committed result files."""

import shutil
from pathlib import Path

from experiments import _suite_tables as tables
from itpo_jax.storage import write_json

ROOT = Path(__file__).parents[1]


def test_the_results_page_shows_the_committed_files(tmp_path):
    page = Path(shutil.copy(ROOT / "docs" / "results.md", tmp_path))
    tables.rewrite_page(page, ROOT / "results")
    assert page.read_text() == (ROOT / "docs" / "results.md").read_text()


def test_a_cell_pools_all_its_seeds_or_shows_none(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("<!-- main -->\n<!-- end -->")
    for seed in (1, 2, 3):
        tables.rewrite_page(page, tmp_path)
        assert "+" not in page.read_text()
        result = {
            "format": 1,
            "settings": {"leash": 2},
            "base": {"scores": [10, 10]},
            "adapted": {"scores": [10 + seed, 10 + seed]},
            "gain": {"mean": seed},
        }
        write_json(tmp_path / "generated-hopper-medium" / f"diffmpc-seed{seed}.json", result)
    tables.rewrite_page(page, tmp_path)
    # Gains 1, 1, 2, 2, 3, 3: a standard error of 0.365, times Student's 2.571.
    assert "| +2.0 (+1.1, +2.9) |" in page.read_text()
