"""From a name, a file or arrays to a Dataset; from a name to a task."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from itpo_jax.core.errors import ItpoError, require, suggestion, warn
from itpo_jax.data import d4rl
from itpo_jax.data.columns import Columns, read_columns
from itpo_jax.data.dataset import Dataset, Origin, Transitions
from itpo_jax.data.episodes import to_transitions
from itpo_jax.data.generated import generated_file
from itpo_jax.data.readers import minari, read_file
from itpo_jax.envs.spaces import Layout, Spaces, bounds_of, describe, layout_of
from itpo_jax.envs.tasks import OWN_TASKS, ROBOTICS_HINT, Task, known_task

Bound = float | Sequence[float] | np.ndarray


class _Expected(NamedTuple):
    """What an environment says about the data that came from it."""

    layout: Layout | None = None
    bounds: tuple[Bound, Bound] = (-np.inf, np.inf)
    step_limit: int | None = None


def find_task(name: str) -> Task:
    if task := known_task(name):
        return task
    if minari.is_dataset(name):
        return minari.task_of(minari.open_dataset(name))
    hint = suggestion(name, [*(own.removesuffix("-v2") for own in OWN_TASKS), *gymnasium.registry])
    if current := minari.current_id(name):
        hint += f" As a Minari id it is old-style: today's is {current}."
    extra = "" if hint else f" {ROBOTICS_HINT}"
    raise ItpoError(
        f"Unknown task {name!r}.{hint} Give a D4RL v2 name (hopper-medium), a Minari id "
        f"(mujoco/hopper/medium-v0) or a Gymnasium id (Pendulum-v1).{extra}"
    )


def make_env(name: str, **kwargs: Any) -> gymnasium.Env:
    """The environment of a D4RL name, Minari id or Gymnasium id. Keywords go to Gymnasium."""
    return find_task(name).make(**kwargs)


def load_dataset(
    name_or_path: str | os.PathLike[str] | Mapping[str, Any],
    *,
    env: str | None = None,
    action_bounds: tuple[Bound, Bound] | None = None,
) -> Dataset:
    """Reads a D4RL name, a Minari id, an HDF5 or npz file, a dict of arrays, or "generated".

    Args:
      name_or_path: the data.
      env: the task that it belongs to, where its own name does not say.
      action_bounds: (low, high), in place of the environment's or the logged range.
    """
    task = find_task(env) if env else None
    expected = None
    if isinstance(name_or_path, Mapping):
        origin, columns = Origin(source="file", name="arrays"), read_columns(name_or_path)
    elif (name := os.fspath(name_or_path)) == "generated":
        if task is None:
            raise ItpoError("Generated data needs a task, such as --env=hopper-medium-replay.")
        origin = Origin(source="generated", name=task.name.removesuffix("-v2"))
        columns = dataclasses.replace(read_file(generated_file(task)), exact=True)
    elif (path := Path(name).expanduser()).is_file() or path.suffix:
        origin, columns = Origin(source="file", name=path.name), read_file(path)
    elif not known_task(name) and minari.is_dataset(name):
        opened = minari.open_dataset(name)
        task = task or minari.task_of(opened)
        origin, columns = Origin(source="minari", name=opened.id), minari.read_episodes(opened)
        if env is None:  # its metadata is enough, so training needs no simulator
            expected = _Expected(bounds=bounds_of(opened.action_space))
    else:
        require(not path.is_dir(), f"{path} is a folder. Name an HDF5 or npz file.")
        named = find_task(name)
        require(
            named.name in d4rl.FILES,
            f"{name} is an environment with no dataset of its own. Add --dataset=FILE, or make "
            "data with `python -m experiments.collect`.",
        )
        entry, task = d4rl.FILES[named.name], task or named
        origin = d4rl.fetch(entry)
        columns = read_file(entry.path)

    task = task or Task(name=origin.name)
    return _assemble(columns, origin, task, expected or _ask_environment(task), action_bounds)


def _ask_environment(task: Task) -> _Expected:
    if task.env_id is None:
        return _Expected()
    with task.make() as env:
        limit = env.spec.max_episode_steps if env.spec else None
    return _Expected(layout_of(env.observation_space), bounds_of(env.action_space), limit)


def _assemble(
    columns: Columns,
    origin: Origin,
    task: Task,
    expected: _Expected,
    action_bounds: tuple[Bound, Bound] | None,
) -> Dataset:
    layout, notes = columns.layout, []
    if expected.layout and expected.layout != layout:
        flat = (("", sum(size for _, size in expected.layout)),)
        require(
            layout == flat,
            f"The data's observations are {describe(layout)}, but those of {task.name} are "
            f"{describe(expected.layout)}. Choose the --env that the data came from.",
        )
        layout = expected.layout
        warn(f"The data's flat observations are taken to be, in this order: {describe(layout)}.")
    rows = to_transitions(columns, body=task.body, step_limit=expected.step_limit)

    low, high = _bounds(rows, expected.bounds if action_bounds is None else action_bounds)
    if not (np.isfinite(low) & np.isfinite(high)).all():
        low = np.where(np.isfinite(low), low, rows.actions.min(0))
        high = np.where(np.isfinite(high), high, rows.actions.max(0))
        notes.append(
            f"no action bounds given: using the logged range, {low.round(3)} to {high.round(3)} "
            "(--action_low and --action_high set others)"
        )
    slack = 1e-6 * (high - low)
    outside = ((rows.actions < low - slack) | (rows.actions > high + slack)).any(1).sum()
    if outside:
        warn(
            f"{outside:,} of {len(rows):,} rows have an action outside the bounds {low} to {high}. "
            "Training clips them; if there are many, check the task and the actions' units."
        )
    return Dataset(
        **vars(dataclasses.replace(rows, notes=(*rows.notes, *notes))),
        origin=origin,
        task=task,
        spaces=Spaces(layout, tuple(low.tolist()), tuple(high.tolist())),
    )


def _bounds(rows: Transitions, bounds: tuple[Bound, Bound]) -> tuple[np.ndarray, np.ndarray]:
    size = rows.actions.shape[1]
    for bound in bounds:
        require(
            np.shape(bound) in ((), (size,)),
            f"The data's actions have {size} numbers, but the bounds have {np.size(bound)}. "
            "Choose the --env that the data came from, or give one bound per action.",
        )
    low, high = (np.broadcast_to(np.asarray(bound, np.float32), size) for bound in bounds)
    require(bool((low <= high).all()), f"The lower action bound {low} must not pass {high}.")
    return low, high
