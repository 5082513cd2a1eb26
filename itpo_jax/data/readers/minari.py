"""Reads Minari datasets, through the `minari` library."""

import atexit
import codecs
import dataclasses
import importlib.metadata
import json
import os
import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

import minari
import numpy as np
from gymnasium.envs.registration import EnvSpec
from packaging.requirements import InvalidRequirement, Requirement
from tqdm import tqdm

from itpo_jax.core.errors import ItpoError, require, suggestion, warn
from itpo_jax.core.memory import require_room
from itpo_jax.data.columns import Columns, read_columns
from itpo_jax.data.download import require_online
from itpo_jax.envs.spaces import bounds_of, layout_of, leaves
from itpo_jax.envs.tasks import OWN_TASKS, ROBOTICS_HINT, Task

# Ids had no namespace before Minari 0.5; these families moved under D4RL/, at these versions.
_MOVED = {
    "door": 2,
    "hammer": 2,
    "pen": 2,
    "relocate": 2,
    "kitchen": 2,
    "pointmaze": 2,
    "antmaze": 1,
}


# Only these are looked for online, so that a mistyped folder's name is sent to no one.
_PUBLISHED = ("D4RL", "mujoco", "metaworld", "atari", "minigrid", "webagents")


def _root() -> Path:
    """Returns Minari's folder, which Minari's own function would create."""
    return Path(os.environ.get("MINARI_DATASETS_PATH") or "~/.minari/datasets").expanduser()


def current_id(name: str) -> str | None:
    """Returns today's id for an old-style one such as `door-human-v1`."""
    old = re.fullmatch(r"([a-z]+)-([a-z-]+)-v\d+", name)
    return f"D4RL/{old[1]}/{old[2]}-v{_MOVED[old[1]]}" if old and old[1] in _MOVED else None


def is_dataset(name: str) -> bool:
    """Returns whether `name` is an id with a namespace, a local id, or a dataset's folder."""
    named = bool(re.fullmatch(r"([\w-]+/)+[\w-]+-v\d+", name)) and not Path(name).is_dir()
    return named or os.path.isfile(_folder(name) / "metadata.json")  # noqa: PTH113 (never raises)


def is_opened(source: object) -> bool:
    return isinstance(source, minari.MinariDataset)


def _without_mark(folder: Path) -> Path:
    """Minari cannot read metadata that starts with a byte-order mark, so it gets a copy."""
    content = (folder / "metadata.json").read_bytes()
    if not content.startswith(codecs.BOM_UTF8):
        return folder
    copy = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, copy, ignore_errors=True)
    (copy / "metadata.json").write_bytes(content.removeprefix(codecs.BOM_UTF8))
    for entry in folder.iterdir():
        if entry.name != "metadata.json":
            (copy / entry.name).symlink_to(entry.resolve())
    return copy


def _folder(name: str) -> Path:
    given = Path(name).expanduser() / "data"
    return given if (given / "metadata.json").is_file() else _root() / name / "data"


def open_dataset(name: str) -> minari.MinariDataset:
    folder = _folder(name)
    if not folder.is_dir():
        try:
            require(
                name.partition("/")[0] in _PUBLISHED,
                f"it is no folder here, and only the namespaces {', '.join(_PUBLISHED)} are "
                "fetched unasked (`minari download ID` fetches others).",
            )
            require_online()
            minari.download_dataset(name)
        except Exception as error:  # each remote's client raises its own kinds
            root = _root()
            local = (path.parents[1] for path in root.glob("**/data/metadata.json"))
            near = suggestion(name, (path.relative_to(root).as_posix() for path in local))
            raise ItpoError(
                f"The Minari dataset {name} is not in {root}, and could not be downloaded: {error}"
                f"{near} Put a copy at {folder.parent}, or set MINARI_DATASETS_PATH."
            ) from error
    try:
        written_by = json.loads((folder / "metadata.json").read_bytes())["minari_version"]
        require(
            written_by in minari.supported_dataset_versions,
            f"{name} was written by Minari {written_by}, which the installed Minari "
            f"{minari.__version__} cannot read. Upgrade minari, or get a newer dataset.",
        )
        return minari.MinariDataset(_without_mark(folder))
    except ItpoError:
        raise
    except ImportError as error:
        arrow = "arrow" in str(error).lower()
        hint = "Install itpo-jax with its `arrow` extra." if arrow else ROBOTICS_HINT
        raise ItpoError(f"{name} needs a missing package: {error}. {hint}") from error
    except (OSError, ValueError, KeyError, AssertionError) as error:
        raise _damaged(folder, error) from error


def _damaged(folder: Path, error: Exception) -> ItpoError:
    return ItpoError(
        f"The Minari dataset at {folder.parent} is damaged or incomplete ({error!r}). "
        "Delete that folder and get it again."
    )


def _unmet(requirement: str) -> str | None:
    try:
        wanted = Requirement(requirement)
        found = importlib.metadata.version(wanted.name)
    except InvalidRequirement:
        return f"{requirement!r}, which is no valid requirement"
    except importlib.metadata.PackageNotFoundError:
        return f"{requirement}, which is not installed"
    fits = wanted.specifier.contains(found, prereleases=True)
    return None if fits else f"{requirement}, but {found} is installed"


def _evaluation_spec(metadata: dict[str, Any]) -> EnvSpec | None:
    """Returns the dataset's `eval_env_spec`, less the fields that Gymnasium no longer has."""
    if (text := metadata.get("eval_env_spec")) is None:
        return None
    known = {field.name for field in dataclasses.fields(EnvSpec)}
    return EnvSpec.from_json(json.dumps({k: v for k, v in json.loads(text).items() if k in known}))


def task_of(dataset: minari.MinariDataset) -> Task:
    """Returns the dataset's own evaluation environment and reference scores. None are borrowed."""
    metadata = dataset.storage.metadata
    collected_in, evaluated_in = dataset.env_spec, _evaluation_spec(metadata) or dataset.env_spec
    if collected_in and evaluated_in:
        before, after = ({"id": spec.id, **spec.kwargs} for spec in (collected_in, evaluated_in))
        if changed := sorted(key for key in before | after if before.get(key) != after.get(key)):
            warn(
                f"{dataset.id} is evaluated in another environment than its data came from "
                f"(they differ in {', '.join(changed)}). Results record the one used."
            )
    if unmet := [each for each in map(_unmet, metadata.get("requirements") or []) if each]:
        warn(
            f"{dataset.id} asks for {'; '.join(unmet)}. Other physics gives other scores: "
            "install what it asks for to compare with published ones."
        )
    low, high = metadata.get("ref_min_score"), metadata.get("ref_max_score")
    own = OWN_TASKS.get(evaluated_in.id) if evaluated_in else None
    return Task(
        name=dataset.id,
        env_id=evaluated_in.id if evaluated_in else None,
        env_spec=evaluated_in.to_json() if evaluated_in else None,
        reference_returns=None if None in (low, high) or low == high else (float(low), float(high)),
        body=own.body if own else None,
    )


def read_episodes(dataset: minari.MinariDataset) -> Columns:
    layout = layout_of(dataset.observation_space)
    actions = len(bounds_of(dataset.action_space)[0])
    require_room(4 * dataset.total_steps * (2 * sum(size for _, size in layout) + actions + 3))
    require(dataset.total_steps > 0, f"{dataset.id} has no rows.")
    pieces: dict[str, list[np.ndarray]] = {}
    try:
        episodes = dataset.iterate_episodes()
        for episode in tqdm(episodes, "reading episodes", dataset.total_episodes, delay=2):
            parts = leaves(episode.observations)
            steps = len(episode.rewards)
            states = np.hstack(
                [np.reshape(parts[path], (steps + 1, size)) for path, size in layout],
            )
            terminals = np.asarray(episode.terminations, bool).reshape(steps)
            for key, column in {
                "observations": states[:-1],
                "next_observations": states[1:],
                "actions": np.asarray(episode.actions),
                "rewards": episode.rewards,
                "terminals": terminals,
                "timeouts": (np.arange(steps) == steps - 1) & ~terminals,
            }.items():
                pieces.setdefault(key, []).append(column)
    except (OSError, ValueError, KeyError) as error:
        raise _damaged(dataset.storage.data_path, error) from error
    columns = read_columns({key: np.concatenate(pieces.pop(key)) for key in list(pieces)})
    return dataclasses.replace(columns, layout=layout, exact=True)
