"""Measures the time and peak memory of loading a wide file. It needs Linux and 5 GB of disk.

python -m experiments.measurements.loading [hdf5] [csv] [parquet]
"""

import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import pyarrow
import pyarrow.csv
import pyarrow.parquet

import itpo_jax

PIECE = 100_000
SIZES = {"hdf5": (2_000_000, 20_000_000), "csv": (10**6, 10**7), "parquet": (10**6, 10**7)}


def write(path: Path, rows: int) -> int:
    """Returns the size of the arrays. Terminal rows hold reset states, the costly case."""
    rng = np.random.default_rng(0)
    states = rng.standard_normal((PIECE // 500, 500, 17), np.float32).cumsum(1).reshape(PIECE, 17)
    place = np.arange(PIECE) % 1000
    piece = {
        "observations": states,
        "next_observations": np.roll(states, -1, 0),
        "actions": rng.random((PIECE, 6), np.float32),
        "rewards": rng.random(PIECE, np.float32),
        "terminals": place == 499,
        "timeouts": place == 999,
    }
    if path.suffix == ".hdf5":
        with h5py.File(path, "w") as file:
            for key, column in piece.items():
                stored = file.create_dataset(key, (rows, *column.shape[1:]), column.dtype)
                for start in range(0, rows, PIECE):
                    stored[start : start + PIECE] = column
    else:
        del piece["next_observations"]  # which tables seldom have
        columns = {key: x for key, x in piece.items() if x.ndim == 1}
        for key in ("observations", "actions"):
            columns |= {f"{key}_{i}": x for i, x in enumerate(piece[key].T)}
        table = pyarrow.table(columns)
        kind = pyarrow.csv.CSVWriter if path.suffix == ".csv" else pyarrow.parquet.ParquetWriter
        with kind(path, table.schema) as writer:
            for _ in range(rows // PIECE):
                writer.write_table(table)
    return sum(column.nbytes for column in piece.values()) * rows // PIECE


def status(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0])


def load(path: str, size: int) -> None:
    before, clock = status("VmRSS"), time.perf_counter()
    data = itpo_jax.load_dataset(path)
    seconds, peak = time.perf_counter() - clock, status("VmHWM")
    print(
        f"| {Path(path).suffix[1:]} | {data.rows_read:,} | {size / 1e9:.2f} GB | {seconds:.1f} s "
        f"| {(peak - before) / size:.2f} | {peak / size:.2f} |"
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["load"]:
        load(sys.argv[2], int(sys.argv[3]))
    else:
        for suffix, count in ((x, n) for x in sys.argv[1:] or SIZES for n in SIZES[x]):
            with tempfile.TemporaryDirectory() as folder:
                size = write(path := Path(folder) / f"log.{suffix}", count)
                subprocess.run([sys.executable, __file__, "load", path, str(size)], check=True)
