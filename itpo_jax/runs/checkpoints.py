"""Orbax checkpoints of one stage. They hold plain arrays, so they open on any hardware."""

from pathlib import Path

import jax
import numpy as np
import orbax.checkpoint as ocp

from itpo_jax import remote
from itpo_jax.errors import ItpoError
from itpo_jax.types import State


def _named(state: object) -> dict[str, np.ndarray]:
    paths = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in paths}


def _alone() -> ocp.options.MultiprocessingOptions:
    """Each host of a sweep has its own runs, and Orbax would otherwise wait for all of them."""
    me = jax.process_index()
    return ocp.options.MultiprocessingOptions(
        primary_host=me, active_processes={me}, barrier_sync_key_prefix=f"host{me}"
    )


def latest_step(folder: Path) -> int | None:
    """The last whole checkpoint. Orbax gives a save its plain number only once it is complete."""
    steps = [int(path.name) for path in folder.glob("*") if path.name.isdigit()]
    return max(steps, default=None)


def save(folder: Path, step: int, state: object) -> None:
    options = ocp.CheckpointManagerOptions(
        max_to_keep=1,
        enable_async_checkpointing=False,
        cleanup_tmp_directories=True,
        create=False,
        multiprocessing_options=_alone(),
    )
    arrays = jax.tree.map(np.asarray, _named(state))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with ocp.CheckpointManager(folder.resolve(), options=options) as manager:
            if not manager.save(step, args=ocp.args.StandardSave(arrays)):
                raise OSError("a later one is there already")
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
        with ocp.StandardCheckpointer(multiprocessing_options=_alone()) as reader:
            arrays = reader.restore(folder.resolve() / str(step) / "default", target)
        for name, wanted in target.items():
            if np.shape(arrays[name]) != wanted.shape:
                raise ValueError(f"{name} does not have the shape that the settings give")
    except Exception as error:  # Orbax wraps its readers' errors in a bare Exception
        raise ItpoError(
            f"The checkpoint {folder / str(step)} is damaged ({str(error)[:200]}). "
            f"Restore it from a copy, or delete {folder} and train again."
        ) from error
    return jax.tree.unflatten(jax.tree.structure(like), [arrays[name] for name in target])
