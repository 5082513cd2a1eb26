"""Turns whatever a user calls data, or a task, into its columns or its `Task`."""

import glob
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from itpo_jax.core.errors import ItpoError, require, suggestion
from itpo_jax.data import d4rl, neorl2, ogbench, readers
from itpo_jax.data.columns import Columns, renamed
from itpo_jax.data.dataset import FULL_SIZE, Origin
from itpo_jax.data.generate import full_size
from itpo_jax.data.generate.generated import generated_file
from itpo_jax.data.names import Naming, in_order
from itpo_jax.data.readers import episodic, minari, tables
from itpo_jax.deploy.episode_log import episode_files
from itpo_jax.envs.ogbench import PREFIX as OGBENCH
from itpo_jax.envs.plants import PLANTS
from itpo_jax.envs.spaces import bounds_of
from itpo_jax.envs.tasks import OWN_TASKS, ROBOTICS_HINT, Task, known_task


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


class Found(NamedTuple):
    origin: Origin
    columns: Columns
    task: Task | None = None
    bounds: tuple[np.ndarray, np.ndarray] | None = None


def find(source: Any, task: Task | None, naming: Naming, rewards: bool) -> Found:
    arrays = Origin(source="file", name="arrays")
    if isinstance(source, Mapping):
        return Found(arrays, readers.read_arrays(source, naming, rewards))
    if minari.is_opened(source):
        return _from_minari(source, task, naming)
    if isinstance(source, str | os.PathLike):
        return _find_named(os.fspath(source), task, naming, rewards)
    items: list[Any] = list(source) if isinstance(source, Sequence | Iterator) else [None]
    if all(isinstance(each, Mapping) for each in items):
        return Found(arrays, episodic.read([renamed(x, naming) for x in items], rewards))
    if all(isinstance(each, str | os.PathLike) for each in items):
        paths = [path for each in items for path in _paths(str(each))]
        name = Path(os.path.commonpath([path.resolve() for path in paths])).name
        return Found(Origin(source="file", name=name), readers.read_files(paths, naming, rewards))
    if isinstance(source, gymnasium.Env | gymnasium.vector.VectorEnv):
        raise ItpoError(
            "An environment is not data. Give a log of it, and its id as env=; "
            "`itpo collect` can make one."
        )
    raise ItpoError(
        f"Cannot read a {type(source).__name__} as data. Give a name, a path, a list of paths, "
        "a dict of arrays, or a list with a dict for each episode. Save a data frame as Parquet."
    )


def _paths(name: str) -> list[Path]:
    """Returns a file, the tables or episodes in a folder, or what a glob matches."""
    path = Path(name).expanduser()
    if not path.exists() and (matches := glob.glob(str(path), recursive=True)):  # noqa: PTH207
        return list(dict.fromkeys(each for match in in_order(matches) for each in _paths(match)))
    if not path.is_dir():
        return [path]
    found = [*episode_files(path), *tables.in_folder(path)]
    require(
        bool(found),
        f"{path} is a folder with no table in it, and no episode that a controller has logged. "
        "Name a file.",
    )
    return found


def _find_named(name: str, task: Task | None, naming: Naming, rewards: bool) -> Found:
    path = Path(name).expanduser()
    if name == "generated" or (name == "generated-full" and not path.exists()):
        return _generated(task, naming, full=name != "generated")
    own = not path.is_file() and known_task(name)
    if not path.is_file() and not own and minari.is_dataset(name):
        return _from_minari(minari.open_dataset(name), task, naming)
    if not own and (path.exists() or path.suffix or set(name) & set("*?")):
        plain = [
            part for part in path.resolve().parts if path.exists() or not set(part) & set("*?[")
        ]
        origin = Origin(source="file", name=path.name if path.is_file() else plain[-1])
        return Found(origin, readers.read_files(_paths(name), naming, rewards))
    named = find_task(name)
    if named.name in neorl2.SHA256:
        origin, path = neorl2.fetch(named.name)
        return Found(origin, readers.read_files([path], naming, rewards), named)
    if named.name.startswith(OGBENCH):
        require(not naming, "An OGBench dataset names its own fields. Leave out the columns.")
        return Found(Origin(source="ogbench", name=named.name), ogbench.read(named), named)
    if named.name in PLANTS:
        return _generated(named, naming, full=False)._replace(task=named)
    require(
        named.name in d4rl.FILES,
        f"{name} is an environment with no dataset of its own. Add --dataset=FILE, or make "
        "data with `itpo collect`.",
    )
    entry = d4rl.FILES[named.name]
    return Found(d4rl.fetch(entry), readers.read_files([entry.path], naming), named)


def _generated(task: Task | None, naming: Naming, full: bool) -> Found:
    if task is None:
        raise ItpoError("Generated data needs a task, such as --env=hopper-medium-replay.")
    paths = full_size.generated_files(task) if full else [generated_file(task)]
    parts = [readers.read_files([path], naming) for path in paths]
    columns = episodic.join(parts, list(map(str, paths))) if full else parts[0]
    columns.exact = task.body != "antmaze"  # whose quirks are D4RL's
    name = task.name.removesuffix("-v2") + FULL_SIZE * full
    return Found(Origin(source="generated", name=name), columns)


def _from_minari(dataset: Any, task: Task | None, naming: Naming) -> Found:
    require(not naming, "A Minari dataset names its own fields. Leave out the columns.")
    task, origin = task or minari.task_of(dataset), Origin(source="minari", name=dataset.id)
    return Found(origin, minari.read_episodes(dataset), task, bounds_of(dataset.action_space))
