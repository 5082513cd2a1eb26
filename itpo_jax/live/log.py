"""A controller's own log: a folder with one npz file for each episode."""

import contextlib
import os
import re
import uuid
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from itpo_jax.core.errors import ItpoError, require
from itpo_jax.core.files import atomic

FORMAT, VERSION = "itpo_episode_format", 1
_NAME = re.compile(r"episode-(\d+)-[0-9a-f]{8}\.npz")


class Step(NamedTuple):
    """Flat, and in the environment's units."""

    observation: np.ndarray
    action: np.ndarray
    reward: float
    next_observation: np.ndarray


def is_episode(path: Path) -> bool:
    return bool(_NAME.fullmatch(path.name))


def episode_files(folder: Path) -> list[Path]:
    """Oldest first."""
    named = ((_NAME.fullmatch(path.name), path) for path in folder.glob("episode-*.npz"))
    return [path for _, path in sorted((int(name[1]), path) for name, path in named if name)]


class Log:
    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        require("://" not in str(folder), f"A log is a local folder; got {folder}.")
        with contextlib.suppress(OSError):
            self.folder.mkdir(parents=True, exist_ok=True)
        require(
            self.folder.is_dir() and os.access(self.folder, os.W_OK),
            f"Cannot write a log in {folder}. Name a folder that may be written to.",
        )
        last = [_NAME.fullmatch(path.name) for path in episode_files(self.folder)[-1:]]
        self._count = int(last[0][1]) if last and last[0] else 0

    def write(self, steps: Sequence[Step], *, terminated: bool, whole: bool, player: str) -> Path:
        """`whole` is False for a part of an episode, whose return says nothing of its player."""
        s, a, r, next_s = (np.array(column, np.float32) for column in zip(*steps, strict=True))
        last = np.arange(len(steps)) == len(steps) - 1
        self._count += 1
        # The random part keeps controllers that share a folder from overwriting each other.
        path = self.folder / f"episode-{self._count:06}-{uuid.uuid4().hex[:8]}.npz"
        with atomic(path) as temporary, temporary.open("wb") as file:
            np.savez(
                file,
                allow_pickle=False,
                observations=s,
                actions=a,
                rewards=r,
                next_observations=next_s,
                terminals=last & terminated,
                timeouts=last & (not terminated),
                whole=whole,
                player=player,
                **{FORMAT: VERSION},
            )
            file.flush()
            os.fsync(file.fileno())  # a robot's kill is often a loss of power
        return path

    def returns(self, most: int = 0) -> list[tuple[str, float]]:
        """Who played each whole episode, and what it earned. With `most`, only of the last."""
        found = []
        for path in episode_files(self.folder)[-most:]:
            with opened(path) as episode:
                if episode["whole"]:
                    found.append(
                        (str(episode["player"]), float(episode["rewards"].sum(dtype=float)))
                    )
        return found


@contextlib.contextmanager
def opened(path: Path) -> Iterator[np.lib.npyio.NpzFile]:
    try:
        with np.load(path, allow_pickle=False) as episode:
            require(
                (found := int(episode[FORMAT])) == VERSION,
                f"{path} has format version {found}, and this release reads version {VERSION}. "
                "Upgrade itpo-jax.",
            )
            yield episode
    except ItpoError:
        raise
    except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile) as error:
        raise ItpoError(
            f"{path} is damaged or is not a controller's episode ({error}). Move it away."
        ) from error
