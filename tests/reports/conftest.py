import csv

import pytest

from itpo_jax.commands import report
from tests.reports.files import write_json


@pytest.fixture
def make(tmp_path, monkeypatch):
    """Writes results, reports on them, and gives the rows of a table. Figures are slow to draw."""

    def do(results, table="gains", *flags, figures=False):
        if not figures:
            monkeypatch.setattr("itpo_jax.reports.page.pictures_of", lambda study: {})
        for index, each in enumerate(results):
            write_json(tmp_path / f"{index}.json", each)
        assert report.main([str(tmp_path), *flags]) == 0
        with (tmp_path / "report" / f"{table}.csv").open(newline="") as file:
            return list(csv.DictReader(file))

    return do
