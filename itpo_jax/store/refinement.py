"""refinement.json: what a refinement was asked, and the real episodes that it has played."""

import dataclasses

from itpo_jax.store.files import Record

NAME = "refinement.json"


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
