"""Folders that one job works in, and that no other job's files may be mixed into."""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path

import filelock

from itpo_jax.core.errors import ItpoError, require

ROOT = Path("runs")


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    path.mkdir(parents=True, exist_ok=True)
    try:
        with filelock.FileLock(path / ".lock", timeout=0):
            yield
    except filelock.Timeout as error:
        raise ItpoError(
            f"Another process is working in {path}. Wait for it, or choose another --run_dir."
        ) from error


def claim(path: Path, marker: str) -> bool:
    """Whether the folder is new. One that is in use for something else is refused."""
    if (path / marker).exists():
        return False
    require(
        all(entry.name.startswith(".") for entry in path.glob("*")),
        f"{path} holds other files. Choose another --run_dir.",
    )
    return True


def require_same(path: Path, stored: Mapping[str, object], asked: Mapping[str, object]) -> None:
    differences = [
        f"{k} is {stored[k]} there, {asked[k]} here" for k in asked if stored[k] != asked[k]
    ]
    require(
        not differences,
        f"{path} holds a different run: {'; '.join(differences[:8])}. "
        "Choose another --run_dir, or repeat the settings to resume.",
    )
