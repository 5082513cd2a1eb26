"""Claims a folder for one job, so that no other job's files are mixed into it."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import filelock

from itpo_jax.core.errors import ItpoError, require
from itpo_jax.store.location import Location

ROOT = Path("runs")


@contextlib.contextmanager
def claimed(path: Location, marker: str, flag: str = "run_dir") -> Iterator[None]:
    """Locks a folder that is empty or has `marker`. One in use for something else is refused."""
    names = {key.partition("/")[0] for key in path.stored_keys()}
    names |= {entry.name for entry in path.glob("*")}
    require(
        marker in names or all(name.startswith(".") for name in names),
        f"{path} holds other files. Choose another --{flag}.",
    )
    path.mkdir(parents=True, exist_ok=True)
    lock = path / ".lock"
    require(
        not lock.exists() or not lock.stat().st_size,  # locking would empty it
        f"{lock} is not ours. Move it, or choose another --{flag}.",
    )
    try:
        with filelock.FileLock(lock, timeout=0):
            path.fetch()
            yield
    except filelock.Timeout as error:
        raise ItpoError(
            f"Another process is working in {path}. Wait for it, or choose another --{flag}."
        ) from error


def differences(stored: Mapping[str, object], asked: Mapping[str, object]) -> list[str]:
    pairs = ((name, stored.get(name), value) for name, value in asked.items())
    return [f"{name} is {then} there, {now} here" for name, then, now in pairs if then != now]


def require_same(path: Path, found: Sequence[str], flag: str = "run_dir") -> None:
    """Refuses a folder whose job differs from the one asked for. `found` are the differences."""
    require(
        not found,
        f"{path} holds a different run: {'; '.join(found[:8])}. "
        f"Choose another --{flag}, or repeat the settings to resume.",
    )
