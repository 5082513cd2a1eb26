"""Defines the files of an episode log. Each holds an episode, or a piece of a long one."""

import contextlib
import os
import re
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from itpo_jax.core import archives
from itpo_jax.core.errors import damage, require
from itpo_jax.core.files import atomic
from itpo_jax.deploy.returns import End, Score

_KIND = "episode log"
_NAME = re.compile(r"episode-(\d+)-([0-9a-f]{8})(?:-(\d+))?\.npz")
_REMEDY = "Move it out of the log."
Arrays = dict[str, np.ndarray]


class Step(NamedTuple):
    """A step is flat, and in the environment's units.

    With a first axis on each field, it is many.
    """

    observations: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray
    next_observations: np.ndarray


_KEYS = (*Step._fields, "terminals", "timeouts", "scores", "score_players")


def is_episode(path: Path) -> bool:
    return bool(_NAME.fullmatch(path.name))


def episode_files(folder: Path) -> list[Path]:
    """Returns the log's files, oldest first."""
    named = ((_NAME.fullmatch(path.name), path) for path in folder.glob("episode-*.npz"))
    places = [((int(x[1]), x[2], int(x[3] or 0)), path) for x, path in named if x]
    return [path for _, path in sorted(places)]


def piece(steps: Step, player: str, end: End | None, scores: Sequence[Score]) -> Arrays:
    """Returns a file's arrays. `end` is None if the episode goes on after these steps."""
    last = np.arange(len(steps.rewards)) == len(steps.rewards) - 1
    return {name: column.copy() for name, column in steps._asdict().items()} | {
        "terminals": last & (end is End.TERMINATED),
        "timeouts": last & (end not in (None, End.TERMINATED)),
        "player": np.array(player),
        "scores": np.array([each[1:] for each in scores], float).reshape(-1, 3),
        "score_players": np.array([each.player for each in scores], str),
    }


def write_piece(path: Path, arrays: Arrays) -> None:
    with atomic(path) as temporary, temporary.open("wb") as file:
        archives.write(file, arrays, _KIND)
        file.flush()
        os.fsync(file.fileno())  # a robot's kill is often a loss of power


def read_piece(path: Path) -> Arrays:
    arrays = archives.read(path, _KIND, _REMEDY)
    with damage(path, _REMEDY):
        return {name: arrays[name] for name in _KEYS}


def scores_in(path: Path) -> list[Score]:
    arrays = read_piece(path)
    with damage(path, _REMEDY):
        rows = zip(arrays["score_players"].tolist(), arrays["scores"].tolist(), strict=True)
        return [Score(who, total, int(steps), End(int(end))) for who, (total, steps, end) in rows]


class EpisodeLog:
    """An episode log is a folder that numbers its episodes."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        require("://" not in str(folder), f"A log is a local folder; got {folder}.")
        self.folder = Path(folder).expanduser().resolve()
        with contextlib.suppress(OSError):
            self.folder.mkdir(parents=True, exist_ok=True)
        require(
            self.folder.is_dir() and os.access(self.folder, os.W_OK),
            f"Cannot write a log in {folder}. Name a folder that may be written to.",
        )
        last = [_NAME.fullmatch(path.name) for path in episode_files(self.folder)[-1:]]
        self._count = int(last[0][1]) if last and last[0] else 0

    def new_episode(self) -> Path:
        """Returns the path of its first piece."""
        self._count += 1
        # The random part keeps controllers that share a folder from overwriting each other.
        return self.folder / f"episode-{self._count:06}-{uuid.uuid4().hex[:8]}.npz"

    def scores(self) -> list[Score]:
        return [score for path in episode_files(self.folder) for score in scores_in(path)]
