"""The rows of a refinement: the first log's, those added since, and the new episodes'."""

import dataclasses
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from itpo_jax.core.errors import ItpoError, ItpoWarning, require
from itpo_jax.data.dataset import Dataset, Origin, Transitions
from itpo_jax.data.episodes import to_transitions
from itpo_jax.data.load import load_dataset
from itpo_jax.envs.spaces import describe
from itpo_jax.live.log import episode_files
from itpo_jax.store import remote
from itpo_jax.store.files import replacing
from itpo_jax.store.run import Run

EPISODES, ADDED = "episodes-played", "added.npz"  # in a refined run's folder
_FORMAT, _VERSION = "itpo_rows_format", 1
_COLUMNS = (
    *("observations", "actions", "rewards", "next_observations"),
    *("terminals", "has_next", "next_actions"),
)


def first_of(run: Run) -> tuple[Origin, str]:
    """The log that its base policy learned from, and that log's fingerprint."""
    lineage = run.lineage
    return (lineage.first, lineage.first_fingerprint) if lineage else (run.origin, run.fingerprint)


def first_log(run: Run, given: Dataset | None) -> Dataset:
    """A run stores no rows of it. One that has a public name is loaded again."""
    origin, fingerprint = first_of(run)
    remedy = f"Name {origin.name} with --first_dataset, and the flags that it was read with."
    if given is None:
        require(origin.source != "file", f"Refitting needs the run's first log again. {remedy}")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ItpoWarning)  # training has told of them
            name = origin.asked_as
            given = load_dataset(name, env=None if name == run.task.name else run.task.name)
    require(
        given.fingerprint() == fingerprint,
        f"{given.origin.name} is not the log that the run was trained on: its fingerprint is "
        f"{given.fingerprint()}, and the run's is {fingerprint}. {remedy}",
    )
    return given


def require_fits(run: Run, data: Dataset) -> None:
    own, other = run.spaces, data.spaces
    flat = (("", own.observation_size),)
    require(
        other.layout in (own.layout, flat) and other.action_size == own.action_size,
        f"The new log has observations of {describe(other.layout)} and {other.action_size} "
        f"actions; the run has {describe(own.layout)} and {own.action_size}. Name a log "
        "of its task.",
    )


def joined(parts: Sequence[Transitions]) -> Transitions:
    columns = {
        name: np.concatenate([getattr(part, name) for part in parts])
        for name in (*_COLUMNS, "episode_returns")
    }
    return Transitions(**columns, rows_read=sum(part.rows_read for part in parts), notes=())


def unseen(rows: Transitions, known: Sequence[Transitions]) -> Transitions:
    """Without the episodes that are known already, as in a log that has grown since."""

    def episodes(part: Transitions) -> list[bytes]:
        table = np.column_stack([part.observations, part.actions])
        return [x.tobytes() for x in np.split(table, np.flatnonzero(part.episode_ends())[:-1] + 1)]

    seen = {episode for part in known for episode in episodes(part)}
    fresh = np.array([episode not in seen for episode in episodes(rows)])
    ends = rows.episode_ends()
    number = np.cumsum(ends) - ends
    kept = {name: getattr(rows, name)[fresh[number]] for name in _COLUMNS}
    returns = np.bincount(number, rows.rewards)[fresh]
    return Transitions(**kept, episode_returns=returns, rows_read=len(kept["rewards"]), notes=())


def played(folder: Path, count: int | None = None) -> list[Transitions]:
    """The first `count` episodes that a refinement has played, if any."""
    from itpo_jax.data.readers import recorded

    paths = episode_files(folder / EPISODES)[:count]
    return [to_transitions(recorded.read(paths), body=None, step_limit=None)] if paths else []


def write_added(folder: Path, rows: Transitions) -> None:
    arrays = {name: getattr(rows, name) for name in (*_COLUMNS, "episode_returns")}
    with replacing(folder / ADDED) as file:
        np.savez(file, allow_pickle=False, **arrays, **{_FORMAT: _VERSION})


def since_first(run: Run) -> list[Transitions]:
    """Every real row that a refined run has met, whether or not it was refitted on it."""
    if not run.lineage:
        return []
    parts, name = [], remote.shown(run.path)
    if (run.path / ADDED).exists():
        try:
            with np.load(run.path / ADDED, allow_pickle=False) as stored:
                arrays = dict(stored)
            version = int(arrays.pop(_FORMAT))
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise ItpoError(f"{name}/{ADDED} is damaged. Restore it from a copy.") from error
        require(version == _VERSION, f"{name}/{ADDED} is of a later release. Upgrade itpo-jax.")
        parts.append(Transitions(**arrays, rows_read=len(arrays["rewards"]), notes=()))
    parts += played(run.path)
    require(
        (found := sum(map(len, parts))) == run.lineage.real_steps,
        f"{name} was refined with {run.lineage.real_steps:,} real steps, and holds {found:,}. "
        f"Restore its {ADDED} and {EPISODES} from a copy.",
    )
    return parts


def merged(run: Run, first: Dataset, parts: Sequence[Transitions]) -> Dataset:
    origin = dataclasses.replace(first_of(run)[0], source="refined", checksum=None, sha256=None)
    rows = joined([first, *parts])
    return Dataset(**vars(rows), origin=origin, task=run.task, spaces=run.spaces)
