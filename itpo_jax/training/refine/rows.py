"""Gathers a refinement's rows: the first log's, those added since, and the new episodes'."""

import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from itpo_jax.core import archives
from itpo_jax.core.errors import ItpoError, ItpoWarning, require
from itpo_jax.core.grouping import grouped
from itpo_jax.data.dataset import Dataset, Origin, Transitions
from itpo_jax.data.episodes import to_transitions
from itpo_jax.data.load import load_dataset
from itpo_jax.deploy.episode_log import episode_files
from itpo_jax.envs.coordinates import Coordinates
from itpo_jax.envs.spaces import describe
from itpo_jax.run.record import Run
from itpo_jax.run.refinement import EPISODES
from itpo_jax.store.files import replacing
from itpo_jax.training.matching import arranged, with_fingerprint

ADDED = "added.npz"  # in a refined run's folder
_COLUMNS = (
    *("observations", "actions", "rewards", "next_observations"),
    *("terminals", "has_next", "next_actions"),
)


def first_of(run: Run) -> tuple[Origin, str]:
    """Returns the origin and the fingerprint of the log that a run's base policy learned from."""
    lineage = run.lineage
    return (lineage.first, lineage.first_fingerprint) if lineage else (run.origin, run.fingerprint)


def first_log(run: Run, given: Dataset | None) -> Dataset:
    """Returns the first log.

    A run stores none of its rows, so one with a public name is loaded again.
    """
    origin, fingerprint = first_of(run)
    remedy = f"Name {origin.name} with --first_dataset, and the flags that it was read with."
    if given is None:
        require(origin.source != "file", f"Refitting needs the run's first log again. {remedy}")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ItpoWarning)  # training has told of them
            name = origin.asked_as
            given = load_dataset(name, env=None if name == run.task.name else run.task.name)
    if (found := with_fingerprint(given, run.spaces, fingerprint)) is None:
        raise ItpoError(
            f"{given.origin.name} is not the log that the run was trained on: its fingerprint is "
            f"{given.fingerprint()}, and the run's is {fingerprint}. {remedy}"
        )
    return found


def fitted_to(run: Run, data: Dataset) -> Dataset:
    """Returns a new log with its columns in the run's order, or refuses one of another plant."""
    own, other = run.spaces, data.spaces
    unnamed = (("", own.observation_size),) in (other.layout, own.layout)
    require(
        (sorted(other.layout) == sorted(own.layout) or unnamed)
        and (other.observation_size, other.action_size) == (own.observation_size, own.action_size),
        f"The new log has observations of {describe(other.layout)} and {other.action_size} "
        f"actions; the run has {describe(own.layout)} and {own.action_size}. Name a log "
        "of its task.",
    )
    require(
        not (own.action_names and other.action_names)
        or own.action_size == 1
        or set(own.action_names) == set(other.action_names),
        f"The new log's actions are {', '.join(other.action_names)}, and the run's are "
        f"{', '.join(own.action_names)}. Name a log of its task.",
    )
    require(
        not (own.period and other.period) or abs(other.period / own.period - 1) < 0.1,
        f"The new log has a step every {other.period} s, and the run every {own.period} s. "
        "Resample it.",
    )
    return arranged(data, own)


def joined(parts: Sequence[Transitions]) -> Transitions:
    columns = {
        name: np.concatenate([getattr(part, name) for part in parts])
        for name in (*_COLUMNS, "episode_returns")
    }
    return Transitions(**columns, rows_read=sum(part.rows_read for part in parts), notes=())


def unseen(rows: Transitions, known: Sequence[Transitions]) -> Transitions:
    """Returns the rows less the episodes, or their beginnings, that are known already."""

    def episodes(part: Transitions) -> list[np.ndarray]:
        table = np.column_stack([part.observations, part.actions]).astype(np.float32)
        return np.split(table, np.flatnonzero(part.episode_ends())[:-1] + 1)

    seen = grouped((x for part in known for x in episodes(part)), lambda x: x[0].tobytes())
    fresh = []
    for episode in episodes(rows):
        done = 0  # an episode that has grown is known in parts, one from each refinement
        while done < len(episode):
            parts = seen.get(episode[done].tobytes(), [])
            sizes = [len(x) for x in parts if np.array_equal(x, episode[done : done + len(x)])]
            if not sizes:
                break
            done += max(sizes)
        fresh.append(np.arange(len(episode)) >= done)
    new, ends = np.concatenate(fresh), rows.episode_ends()
    kept = {name: getattr(rows, name)[new] for name in _COLUMNS}
    number = (np.cumsum(ends) - ends)[new]
    returns = np.bincount(number, kept["rewards"])[np.unique(number)]
    return Transitions(**kept, episode_returns=returns, rows_read=len(number), notes=())


def played(folder: Path, count: int | None = None) -> list[Transitions]:
    """Returns the first `count` episodes that a refinement has played, if any."""
    from itpo_jax.data.readers import recorded

    paths = episode_files(folder / EPISODES)[:count]
    if not paths:
        return []
    return [to_transitions(recorded.read(paths), Coordinates(), body=None, step_limit=None)]


def write_added(folder: Path, rows: Transitions) -> None:
    arrays = {name: getattr(rows, name) for name in (*_COLUMNS, "episode_returns")}
    with replacing(folder / ADDED) as file:
        archives.write(file, arrays, "added rows")


def since_first(run: Run) -> list[Transitions]:
    """Returns every real row that a refined run has met, whether or not it was refitted on it."""
    if not run.lineage:
        return []
    parts = []
    if (run.path / ADDED).exists():
        arrays = archives.read(run.path / ADDED, "added rows", "Restore it from a copy.")
        parts.append(Transitions(**arrays, rows_read=len(arrays["rewards"]), notes=()))
    parts += played(run.path)
    require(
        (found := sum(map(len, parts))) == run.lineage.real_steps,
        f"{run.path} was refined with {run.lineage.real_steps:,} real steps, and holds {found:,}. "
        f"Restore its {ADDED} and {EPISODES} from a copy.",
    )
    return parts


def merged(run: Run, first: Dataset, parts: Sequence[Transitions]) -> Dataset:
    origin = dataclasses.replace(first_of(run)[0], source="refined", checksum=None, sha256=None)
    rows = joined([first, *parts])
    return Dataset(
        **vars(rows), origin=origin, task=run.task, spaces=run.spaces, remember=run.remember
    )
