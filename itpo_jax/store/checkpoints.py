"""Orbax checkpoints of one stage. They hold plain arrays, so they open on any hardware."""

import contextlib
import functools
import hashlib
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

from itpo_jax.core.errors import ItpoError
from itpo_jax.core.types import State
from itpo_jax.store import remote

_METADATA = "_CHECKPOINT_METADATA"
_SEAL = "sha256"  # an array beside the others, with their digest
_LOCK = threading.Lock()  # stages train side by side, and Orbax numbers its saves globally
_OURS = re.compile(rf"(\d+)/({_METADATA}|commit_success\.txt|default/.*)")


def _named(state: object) -> dict[str, np.ndarray]:
    paths = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in paths}


def _steps(folder: Path) -> list[int]:
    return [int(path.name) for path in folder.glob("*") if path.name.isdecimal()]


def latest_step(folder: Path) -> int | None:
    """The last whole checkpoint. Orbax gives a save its plain number only once it is complete."""
    return max((n for n in _steps(folder) if (folder / str(n) / _METADATA).exists()), default=None)


def _write(folder: Path, step: int, arrays: dict[str, np.ndarray]) -> None:
    import orbax.checkpoint as ocp  # it takes a second, which `--help` need not wait

    options = ocp.CheckpointManagerOptions(
        enable_async_checkpointing=False, cleanup_tmp_directories=True
    )
    with ocp.CheckpointManager(folder, options=options) as manager:
        if not manager.save(step, args=ocp.args.StandardSave(arrays)):
            raise OSError("a later one is there already")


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


def save(folder: Path, step: int, state: object) -> None:
    discard(folder, but=latest_step(folder))  # what a kill left
    arrays = jax.tree.map(np.asarray, _named(state))
    try:
        _alone(_write, folder.resolve(), step, arrays | {_SEAL: np.frombuffer(_hash(arrays), "u1")})
    except (OSError, ValueError) as error:
        raise ItpoError(
            f"Could not save a checkpoint in {folder} ({error}). Check the disk's space and "
            "permissions; the same command then resumes from the last whole checkpoint."
        ) from error
    _upload(folder, step)
    discard(folder, but=step)


def _upload(folder: Path, step: int) -> None:
    # An upload that was cut short may have left parts of another checkpoint of this step.
    remote.delete(folder, _stored_keys(folder, lambda each: each == step))
    remote.push(folder / str(step))


def _stored_keys(folder: Path, chosen: Callable[[int], bool]) -> list[str]:
    found = ((key, _OURS.fullmatch(key)) for key in remote.keys_under(folder))
    return [key for key, ours in found if ours and chosen(int(ours[1]))]


def discard(folder: Path, *, but: int | None = None) -> None:
    """Removes checkpoints, oldest first. Whatever else a user keeps in the folder stays."""
    remote.delete(folder, _stored_keys(folder, lambda step: step != but))
    for step in sorted(set(_steps(folder)) - {but}):
        path = folder / str(step)
        # Without this file it no longer counts, so a kill cannot leave half of one that does.
        (path / _METADATA).unlink(missing_ok=True)
        (path / "commit_success.txt").unlink(missing_ok=True)
        shutil.rmtree(path / "default", ignore_errors=True)
        with contextlib.suppress(OSError):  # not empty
            path.rmdir()


def copy(source: Path, target: Path, step: int) -> None:
    discard(target)
    incoming = target / f".{uuid.uuid4().hex}"
    shutil.copytree(source / str(step), incoming)
    incoming.rename(target / str(step))
    _upload(target, step)


@functools.lru_cache(maxsize=16)
def _arrays(path: Path, version: object) -> dict[str, np.ndarray]:
    arrays: dict[str, np.ndarray] = _alone(_read, path)
    if _SEAL in arrays and arrays[_SEAL].tobytes() != _hash(arrays):
        raise ValueError("its weights do not match their checksum")
    for array in arrays.values():
        array.flags.writeable = False
    return arrays


def _hash(arrays: dict[str, np.ndarray]) -> bytes:
    found = hashlib.sha256()
    for name in sorted(arrays.keys() - {_SEAL}):
        found.update(name.encode() + arrays[name].tobytes())
    return found.digest()


@functools.cache
def _digest(path: Path, version: object) -> str:
    return _hash(_arrays(path, version)).hex()[:16]


@contextlib.contextmanager
def _opened(folder: Path, step: int) -> Iterator[tuple[Path, object]]:
    """A checkpoint's path, and what changes whenever its files do."""
    path = folder.resolve() / str(step) / "default"
    try:
        yield path, tuple((each, each.stat().st_ctime_ns) for each in sorted(path.rglob("*")))
    except Exception as error:  # Orbax wraps its readers' errors in a bare Exception
        raise ItpoError(
            f"The checkpoint {remote.shown(folder / str(step))} is damaged ({str(error)[:200]}). "
            f"Restore it from a copy, or delete {remote.shown(folder)} and train again."
        ) from error


def digest(folder: Path, step: int) -> str:
    """Of the arrays, so that the same weights have the same one wherever they were trained."""
    with _opened(folder, step) as opened:
        return _digest(*opened)


def is_sealed(folder: Path, step: int) -> bool:
    """Returns whether it has a checksum of its own, as those of format version 1 have not."""
    with _opened(folder, step) as opened:
        return _SEAL in _arrays(*opened)


def restore(folder: Path, step: int, like: State) -> State:
    """NumPy arrays in the structure of `like`, whose leaves need only a shape and a dtype."""
    with _opened(folder, step) as opened:
        arrays, leaves = _arrays(*opened), []
        for name, wanted in _named(like).items():
            if arrays[name].shape != wanted.shape:
                raise ValueError(f"{name} does not have the shape that the settings give")
            leaves.append(arrays[name].astype(wanted.dtype))
    return cast(State, jax.tree.unflatten(jax.tree.structure(like), leaves))
