"""Orbax checkpoints of one stage. They hold plain arrays, so they open on any hardware."""

import functools
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, cast

import jax
import numpy as np
import orbax.checkpoint as ocp

from itpo_jax.core.errors import ItpoError
from itpo_jax.core.types import State
from itpo_jax.store import remote


def _named(state: object) -> dict[str, np.ndarray]:
    paths = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in paths}


def latest_step(folder: Path) -> int | None:
    """The last whole checkpoint. Orbax gives a save its plain number only once it is complete."""
    steps = [int(path.name) for path in folder.glob("*") if path.name.isdigit()]
    return max(steps, default=None)


def _write(folder: Path, step: int, arrays: dict[str, np.ndarray]) -> None:
    options = ocp.CheckpointManagerOptions(
        max_to_keep=1, enable_async_checkpointing=False, cleanup_tmp_directories=True
    )
    with ocp.CheckpointManager(folder, options=options) as manager:
        if not manager.save(step, args=ocp.args.StandardSave(arrays)):
            raise OSError("a later one is there already")


def _read(path: Path, target: dict[str, np.ndarray]) -> Any:
    with ocp.StandardCheckpointer() as reader:
        return reader.restore(path, target)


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
    """Under `jax.distributed`, Orbax waits for all hosts, and only the first writes arrays.

    Each host of a sweep has runs of its own, so it leaves Orbax to a process outside the cluster.
    """
    if jax.distributed.is_initialized():
        return _helper().submit(work, *inputs).result()
    return work(*inputs)


def save(folder: Path, step: int, state: object) -> None:
    try:
        _alone(_write, folder.resolve(), step, jax.tree.map(np.asarray, _named(state)))
    except (OSError, ValueError) as error:
        raise ItpoError(
            f"Could not save a checkpoint in {folder} ({error}). Check the disk's space and "
            "permissions; the same command then resumes from the last whole checkpoint."
        ) from error
    remote.push(folder)


def restore(folder: Path, step: int, like: State) -> State:
    """NumPy arrays in the structure of `like`, whose leaves need only a shape and a dtype."""
    target = {name: np.empty(leaf.shape, leaf.dtype) for name, leaf in _named(like).items()}
    try:
        arrays = _alone(_read, folder.resolve() / str(step) / "default", target)
        for name, wanted in target.items():
            if np.shape(arrays[name]) != wanted.shape:
                raise ValueError(f"{name} does not have the shape that the settings give")
    except Exception as error:  # Orbax wraps its readers' errors in a bare Exception
        raise ItpoError(
            f"The checkpoint {folder / str(step)} is damaged ({str(error)[:200]}). "
            f"Restore it from a copy, or delete {folder} and train again."
        ) from error
    return cast(State, jax.tree.unflatten(jax.tree.structure(like), [arrays[n] for n in target]))
