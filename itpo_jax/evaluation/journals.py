"""Keeps finished episodes, so that a stopped evaluation resumes."""

import contextlib
import dataclasses
import inspect
from collections.abc import Sequence
from pathlib import Path

import gymnasium
import msgspec

from itpo_jax.core.digests import digest, json_digest
from itpo_jax.evaluation.results import Episode, Heading, Journal
from itpo_jax.store.files import remove


def simulator_digest(env: gymnasium.Env) -> str:
    """Returns a digest of the source files of the environment and its wrappers."""
    kinds, layer = [type(env.unwrapped)], env
    while isinstance(layer, gymnasium.Wrapper):
        kinds, layer = [*kinds, type(layer)], layer.env
    sources = []
    for kind in (base for each in kinds for base in each.__mro__):
        with contextlib.suppress(TypeError, OSError):  # built in, or typed at a prompt
            sources.append(Path(inspect.getfile(kind)).read_bytes())
    return digest(sources)


def journal_name(side: str, heading: Heading, simulator: str) -> str:
    """Names all that decides the episodes: the weights, the simulator and the layout included."""
    if side == "base":  # shared by controllers of one policy
        kept = {key: heading.settings[key] for key in ("parallel", "precision", "goal")}
        agent = (heading.training.weights or {}).get(heading.training.agent_name)
        # Under an objective, what the base policy earns depends on that too.
        weights = heading.training.weights if heading.has_objective else {"agent": str(agent)}
        training = dataclasses.replace(heading.training, weights=weights)
        asked: object = [
            heading.environment,
            heading.versions,
            heading.episode_seeds,
            kept,
            training,
        ]
    else:
        asked = heading
    return f"{side}-{json_digest([msgspec.to_builtins(asked), simulator], 24)}.json"


class Episodes:
    """This keeps one policy's episodes, in memory and in a file."""

    def __init__(self, path: Path, seeds: Sequence[int]) -> None:
        self.path, self.seeds = path, seeds
        stored = Journal.read(path).episodes if path.exists() else []
        self.done = {each.seed: each for each in stored}

    def add(self, episode: Episode) -> None:
        self.done[episode.seed] = episode
        self.save()

    def save(self) -> None:
        Journal(list(self.done.values())).write(self.path)

    def clear(self) -> None:
        self.done = {}
        remove(self.path)

    def in_order(self) -> list[Episode]:
        return [self.done[seed] for seed in self.seeds]
