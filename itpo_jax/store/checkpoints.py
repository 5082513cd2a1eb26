"""Keeps one stage's Orbax checkpoints. They hold plain arrays, so they open on any hardware."""

import contextlib
import functools
import multiprocessing
import os
import re
import shutil
import signal
import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, cast

import jax
import numpy as np

from itpo_jax.core import digests
from itpo_jax.core.errors import ItpoError
from itpo_jax.core.migrate import OLD_CHECKPOINT_FILES
from itpo_jax.core.types import State
from itpo_jax.store.location import WHOLE_MARKS, Location

_ARRAYS = "default"  # the folder that Orbax writes, within a step's
_CHECKSUM = "sha256"  # an array beside the others, with their digest
_INCOMING = ".incoming-"  # begins the name of a step's folder until it is whole
_LOCK = threading.Lock()  # stages train side by side, and Orbax numbers its saves globally
_FILES = list(dict.fromkeys([*WHOLE_MARKS, *OLD_CHECKPOINT_FILES]))
_OURS = re.compile(rf"(\d+)/({'|'.join(map(re.escape, _FILES))}|{_ARRAYS}/.*)")


def _named(state: object) -> dict[str, np.ndarray]:
    paths = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in paths}


def _steps(folder: Path) -> list[int]:
    return [int(path.name) for path in folder.glob("*") if path.name.isdecimal()]


def latest_step(folder: Path) -> int | None:
    """Returns the step of the last whole checkpoint, if there is one."""

    def is_whole(step: int) -> bool:
        return any((folder / str(step) / mark).exists() for mark in WHOLE_MARKS)

    return max(filter(is_whole, _steps(folder)), default=None)


def _write(path: Path, arrays: dict[str, np.ndarray]) -> None:
    import orbax.checkpoint as ocp  # it takes a second, which `--help` need not wait

    with ocp.Checkpointer(ocp.StandardCheckpointHandler()) as writer:
        writer.save(path, arrays)


def _read(path: Path) -> dict[str, np.ndarray]:
    import orbax.checkpoint as ocp

    with ocp.StandardCheckpointer() as reader:
        return {name: np.asarray(array) for name, array in reader.restore(path).items()}


def _serve_parent() -> None:
    jax.config.update("jax_platforms", "cpu")
    for number in (signal.SIGINT, signal.SIGTERM):  # the parent saves before it stops
        signal.signal(number, signal.SIG_IGN)

    def follow() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    threading.Thread(target=follow, daemon=True).start()


@functools.cache
def _helper() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _serve_parent)


def _alone(work: Callable[..., Any], *inputs: Any) -> Any:
    """Among several hosts, Orbax waits for them all, and only the first writes arrays.

    Each host has runs of its own, so it leaves Orbax to a process outside the cluster.
    """
    with _LOCK:
        if jax.distributed.is_initialized() or jax.process_count() > 1:
            return _helper().submit(work, *inputs).result()
        return work(*inputs)


@contextlib.contextmanager
def _arriving(folder: Path, step: int) -> Iterator[Path]:
    """Yields a place for a checkpoint's arrays, which then get their step's name all at once."""
    incoming, target = folder / f"{_INCOMING}{uuid.uuid4().hex}", Location(folder, str(step))
    incoming.mkdir(parents=True)
    yield incoming.resolve() / _ARRAYS
    (incoming / WHOLE_MARKS[0]).write_text(f"{step}\n")
    incoming.rename(target)
    # An upload that was cut short may have left parts of another checkpoint of this step.
    target.parent.delete_stored(_stored_keys(folder, lambda each: each == step))
    target.upload()


def save(folder: Path, step: int, state: object) -> None:
    """Saves a pytree as the folder's one checkpoint. The one before stays until this is whole."""
    discard(folder, but=latest_step(folder))  # what a kill left
    arrays = jax.tree.map(np.asarray, _named(state))
    checksum = np.frombuffer(bytes.fromhex(_checksum(arrays)), np.uint8)
    try:
        with _arriving(folder, step) as path:
            _alone(_write, Path(path), arrays | {_CHECKSUM: checksum})
    except ItpoError:
        raise
    except (OSError, ValueError) as error:
        raise ItpoError(
            f"Could not save a checkpoint in {folder} ({error}). Check the disk's space and "
            "permissions; the same command then resumes from the last whole checkpoint."
        ) from error
    discard(folder, but=step)


def _stored_keys(folder: Path, chosen: Callable[[int], bool]) -> list[str]:
    found = ((key, _OURS.fullmatch(key)) for key in Location(folder).stored_keys())
    return [key for key, ours in found if ours and chosen(int(ours[1]))]


def discard(folder: Path, *, but: int | None = None) -> None:
    """Removes checkpoints, oldest first. Whatever else a user keeps in the folder stays."""
    Location(folder).delete_stored(_stored_keys(folder, lambda step: step != but))
    for path in folder.glob(f"{_INCOMING}*"):
        shutil.rmtree(path, ignore_errors=True)
    for step in sorted(set(_steps(folder)) - {but}):
        path = folder / str(step)
        # The mark goes first, so a kill cannot leave half of a checkpoint that counts as whole.
        for name in _FILES:
            (path / name).unlink(missing_ok=True)
        shutil.rmtree(path / _ARRAYS, ignore_errors=True)
        with contextlib.suppress(OSError):  # not empty
            path.rmdir()


def copy(source: Path, target: Path, step: int) -> None:
    """Makes a checkpoint of one folder the only one of another."""
    discard(target)
    with _arriving(target, step) as path:
        shutil.copytree(source / str(step) / _ARRAYS, path)


@functools.lru_cache(maxsize=16)
def _arrays(path: Path, version: object) -> dict[str, np.ndarray]:
    arrays: dict[str, np.ndarray] = _alone(_read, path)
    if _CHECKSUM in arrays and arrays[_CHECKSUM].tobytes().hex() != _checksum(arrays):
        raise ValueError("its weights do not match their checksum")
    for array in arrays.values():
        array.flags.writeable = False
    return arrays


def _checksum(arrays: dict[str, np.ndarray]) -> str:
    names = sorted(arrays.keys() - {_CHECKSUM})
    return digests.digest((name.encode() + arrays[name].tobytes() for name in names), 64)


@functools.cache
def _digest(path: Path, version: object) -> str:
    return _checksum(_arrays(path, version))[:16]


@contextlib.contextmanager
def _opened(folder: Path, step: int) -> Iterator[tuple[Path, object]]:
    """Yields a checkpoint's path, and a value that changes whenever its files do."""
    path = Path(folder.resolve(), str(step), _ARRAYS)
    try:
        yield path, tuple((each, each.stat().st_ctime_ns) for each in sorted(path.rglob("*")))
    except Exception as error:  # Orbax wraps its readers' errors in a bare Exception
        raise ItpoError(
            f"The checkpoint {folder / str(step)} is damaged ({str(error)[:200]}). "
            f"Restore it from a copy, or delete {folder} and train again."
        ) from error


def digest(folder: Path, step: int) -> str:
    """Returns a digest of the arrays, which is equal for equal weights on any machine."""
    with _opened(folder, step) as opened:
        return _digest(*opened)


def has_checksum(folder: Path, step: int) -> bool:
    """Returns whether the checkpoint has a checksum of its own."""
    with _opened(folder, step) as opened:
        return _CHECKSUM in _arrays(*opened)


def restore(folder: Path, step: int, like: State) -> State:
    """Returns NumPy arrays in the structure of `like`, whose leaves give shapes and dtypes."""
    with _opened(folder, step) as opened:
        arrays, leaves = _arrays(*opened), []
        for name, wanted in _named(like).items():
            if arrays[name].shape != wanted.shape:
                raise ValueError(f"{name} does not have the shape that the settings give")
            leaves.append(arrays[name].astype(wanted.dtype))
    return cast(State, jax.tree.unflatten(jax.tree.structure(like), leaves))
