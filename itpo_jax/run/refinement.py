"""Keeps refinement.json, with what a refinement was asked and the real episodes it has played."""

import dataclasses
from pathlib import Path

from itpo_jax.deploy.episode_log import episode_files, scores_in
from itpo_jax.deploy.returns import End
from itpo_jax.store.files import Record

NAME, EPISODES = "refinement.json", "episodes-played"  # in a refined run's folder


@dataclasses.dataclass(frozen=True, kw_only=True)
class Request:
    parent: str  # a digest of its controller
    episodes: int
    refits: int
    choose: bool
    seed: int
    sampler: str
    max_episode_steps: int | None
    new_rows: str | None  # the fingerprint of a log that came with the request


@dataclasses.dataclass(frozen=True, kw_only=True)
class RealEpisode:
    refits: int  # before it
    leash: float  # 0 is the base policy
    total_reward: float


@dataclasses.dataclass(frozen=True, kw_only=True)
class Refinement(Record):
    request: Request
    episodes: list[RealEpisode] = dataclasses.field(default_factory=list)


def step_limit_of(run: Path) -> int | None:
    """Returns the steps after which a refined run's real episodes were truncated, if known."""
    if not (run / NAME).exists():
        return None
    scores = (score for path in episode_files(run / EPISODES) for score in scores_in(path))
    truncated = (score.steps for score in scores if score.end is End.TRUNCATED)
    return Refinement.read(run / NAME).request.max_episode_steps or next(truncated, None)
