"""Generates data with D4RL's row counts, from snapshots chosen for returns near D4RL's.

It is made and cached in pieces, so that it resumes, and `medium-expert` shares those of its halves.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from itpo_jax.core.errors import require
from itpo_jax.core.files import cache_dir
from itpo_jax.data.dataset import FULL_SIZE
from itpo_jax.data.generate import navigation
from itpo_jax.data.generate.behaviour import load_snapshots
from itpo_jax.data.generate.generated import SNAPSHOTS, VERSION, kind_of, store
from itpo_jax.data.generate.rollouts import Behaviour, roll_out
from itpo_jax.envs.tasks import Task

ROWS = 1_000_000
_PIECE = 100  # episodes of full length, at most
_UNIFORM, _LONG_RUN = 0, 21  # places in `_behaviours`


class _Choice(NamedTuple):
    """These are indices into `_behaviours`."""

    medium: int
    expert: int
    replay: Sequence[int]
    replay_rows: int  # D4RL's


_CHOICES = {
    "halfcheetah": _Choice(15, 40, range(4, 16), 202_000),
    "hopper": _Choice(18, 38, (_UNIFORM, *range(3, 19)), 402_000),
    "walker2d": _Choice(17, 38, range(2, 18), 302_000),
}


class Piece(NamedTuple):
    kind: str
    number: int  # within its kind
    place: int  # of its behaviour
    rows: int


def _behaviours(body: str) -> list[Behaviour]:
    """Returns uniform actions, 20 snapshots up to medium level, and 20 up to expert level."""
    names = [body, f"{body}-expert"] if body in _CHOICES else [body]
    return [None, *(each for name in names for each in load_snapshots(SNAPSHOTS / f"{name}.npz"))]


def pieces(body: str, kind: str) -> list[Piece]:
    if kind == "medium-expert":
        return pieces(body, "medium") + pieces(body, "expert")
    places: Sequence[int] = [-1]
    rows, episode = ROWS, navigation.EPISODE
    if choice := _CHOICES.get(body):
        kinds: dict[str, Sequence[int]] = {
            "random": [_UNIFORM],
            "medium": [choice.medium],
            "expert": [choice.expert],
            "medium-replay": choice.replay,
            "full-replay": range(_LONG_RUN, choice.expert + 1),
        }
        places, episode = kinds[kind], 1000
        rows = choice.replay_rows if kind == "medium-replay" else ROWS
    episodes = math.ceil(rows / episode)
    places = [each for each in places for _ in range(math.ceil(episodes / _PIECE / len(places)))]
    edges = np.minimum(episodes * np.arange(len(places) + 1) // len(places) * episode, rows)
    sizes = np.diff(edges).tolist()
    return [Piece(kind, n, *each) for n, each in enumerate(zip(places, sizes, strict=True))]


def generate(task: Task, piece: Piece, label: str) -> dict[str, np.ndarray]:
    assert task.body
    rng = np.random.default_rng([piece.number, *piece.kind.encode()])
    return roll_out(task, [_behaviours(task.body)[piece.place]], piece.rows, rng, label)


def generated_files(task: Task) -> list[Path]:
    """Returns the cached pieces for this task, in order.

    Those that are missing are rolled out first.
    """
    require(
        bool(kind_of(task)),
        f"There is no full-size generated data for {task.name}. It exists for D4RL's locomotion "
        "and AntMaze names. For another task, make some with `itpo collect`.",
    )
    assert task.body
    planned, paths = pieces(task.body, kind_of(task)), []
    for count, piece in enumerate(planned, 1):
        folder = cache_dir() / "generated" / f"{task.body}-{piece.kind}{FULL_SIZE}-{VERSION}"
        paths.append(folder / f"{piece.number}.npz")
        if not paths[-1].exists():
            store(paths[-1], generate(task, piece, f"generating part {count} of {len(planned)}"))
    return paths
