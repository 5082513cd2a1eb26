"""One true log, written in random ways, loads as exactly its true transitions or is refused."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter

from itpo_jax import ItpoError, load_dataset
from tests.data.logs import csv, full, transitions
from tests.data.test_files import save

pytestmark = pytest.mark.filterwarnings("ignore::itpo_jax.ItpoWarning")
ROWS, CASES = np.arange(600), 60
OBSERVED = [("obs_0", "obs_1", "obs_2"), ("obs_x", "obs_y", "obs_speed"), ("z", "Heading", "a b")]


def write(folder, columns, rng):
    form = rng.choice(["csv", "semicolons", "parquet", "xlsx", "npz", "h5"])
    path = folder / f"log.{'csv' if form == 'semicolons' else form}"
    if form == "parquet":
        pq.write_table(pa.table(columns), path)
    elif form == "xlsx":
        with xlsxwriter.Workbook(path) as book:
            sheet = book.add_worksheet()
            for place, (name, column) in enumerate(columns.items()):
                sheet.write_column(0, place, [name, *column.tolist()])
    elif form in ("npz", "h5"):
        save(path, {k: x.astype("S") if x.dtype.kind == "U" else x for k, x in columns.items()})
    elif form == "semicolons":
        text = csv(path, columns).read_text().replace(",", ";").replace(".", ",")
        path.write_text(text, rng.choice(["utf-8-sig", "utf-16", "cp1252"]), newline="\r\n")
    else:
        csv(path, columns)
    return path


def is_read_truly(folder, seed):
    """Whether it is read. What is read must be true, and all of it."""
    rng, log = np.random.default_rng(seed), full()
    names, stored = OBSERVED[rng.integers(3)], rng.random() < 0.3
    columns = dict(zip(names, log["observations"].T, strict=True))
    if stored:
        columns |= {f"next_{x}": y for x, y in zip(names, log["next_observations"].T, strict=True)}
    columns |= {"action": log["actions"][:, 0], "reward": log["rewards"]}
    restarts = rng.random() < 0.5
    ticks = ROWS % 50 if restarts else ROWS + 20 * (ROWS // 50)
    columns |= [
        {"time": 0.05 * ticks},
        {"timestamp": 1.79e9 + 0.05 * (ticks + rng.uniform(-0.1, 0.1, 600))},
        {"step": ticks},
        {"Date": (np.datetime64("2026-03-01T23:59:00") + ticks).astype(str)},
    ][rng.integers(4)]
    if rng.random() < 0.5:
        columns["episode"] = ROWS // 50
    kept = np.ones(600, bool)
    for start in rng.integers(600, size=rng.integers(5)):
        kept[start : start + rng.integers(2, 12)] = False
    rows = ROWS[kept]
    rows = [rows, rows[::-1], rng.permutation(rows)][rng.integers(3)]
    order = rng.permutation(list(columns))
    path = write(folder, {str(name): columns[name][rows] for name in order}, rng)
    try:
        data = load_dataset(path, columns={"observations": names})
    except ItpoError:
        return False
    true = kept if stored else kept & np.roll(kept, -1) & ~log["timeouts"]
    found = {name: getattr(data, name)[data.has_next] for name in list(log)[:4]}
    assert transitions(**found) == transitions(**{k: x[true] for k, x in log.items()}), seed
    assert data.has_next.sum() == true.sum(), seed
    return True


def test_what_loads_is_exactly_the_true_transitions(tmp_path):
    read = sum(is_read_truly(tmp_path, seed) for seed in range(CASES))
    assert read > 0.85 * CASES  # shuffled runs with one clock and no ids cannot be told apart
