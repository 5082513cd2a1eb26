"""Defines the one `Dataset` type."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
from numpy.typing import ArrayLike

from itpo_jax.core.digests import digest
from itpo_jax.envs.spaces import Spaces, describe
from itpo_jax.envs.tasks import Task

Reward = Callable[[np.ndarray, np.ndarray], ArrayLike]
FULL_SIZE = "-full-size"  # ends the name of generated data that has D4RL's row count


@dataclasses.dataclass(frozen=True, kw_only=True)
class Origin:
    source: str  # d4rl, minari, neorl2, ogbench, generated, file or refined
    name: str
    checksum: str | None = None  # "verified" or "mismatch", where one is published
    sha256: str | None = None  # of the file, where it was checked

    @property
    def asked_as(self) -> str:
        """Returns what `load_dataset` takes for it, unless it is a file."""
        if self.source != "generated":
            return self.name
        return "generated-full" if self.name.endswith(FULL_SIZE) else "generated"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Transitions:
    """These are the usable rows of a log, in their order and in the environment's units."""

    observations: np.ndarray  # [N, S] float32, or float64 where that would lose the steps
    actions: np.ndarray  # [N, A] likewise
    rewards: np.ndarray  # [N] float32
    next_observations: np.ndarray  # [N, S] the observation itself where has_next is False
    terminals: np.ndarray  # [N] bool; a time-out is not terminal
    has_next: np.ndarray  # [N] False where the true successor is unknown
    next_actions: np.ndarray  # [N, A] the row's own action at the end of an episode
    episode_returns: np.ndarray  # [episodes] over every row read, usable or not
    rows_read: int
    notes: tuple[str, ...]  # rows set aside and why, and what was inferred

    def __len__(self) -> int:
        return len(self.rewards)

    def episode_ends(self) -> np.ndarray:
        """Returns [N] flags, which are True where the next row does not go on from this one."""
        return np.append((self.next_observations[:-1] != self.observations[1:]).any(1), True)

    def rearranged(self, observations: np.ndarray, actions: np.ndarray) -> Self:
        """Returns the same rows with these of their columns, in this order."""
        places = dict.fromkeys(("observations", "next_observations"), observations)
        places |= dict.fromkeys(("actions", "next_actions"), actions)
        moved: dict[str, Any] = {name: getattr(self, name)[:, at] for name, at in places.items()}
        return dataclasses.replace(self, **moved)

    def is_sparse(self) -> bool:
        """Returns whether terminal rows have one reward, and all others a lower one, at most 0."""
        last, rest = (np.unique(self.rewards[x]) for x in (self.terminals, ~self.terminals))
        return len(last) == len(rest) == 1 and bool(rest[0] < last[0] and rest[0] <= 0)

    def fingerprint(self) -> str:
        """Returns a digest of the rows."""
        columns = (self.observations, self.actions, self.rewards, self.next_observations)
        flags = (self.terminals, self.has_next)
        return digest(np.ascontiguousarray(each).data for each in (*columns, *flags))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Dataset(Transitions):
    """A dataset holds a log's usable transitions, in its own order and units.

    `load_dataset` makes one.

    Attributes:
      observations: `[N, S]`, flattened in the order that `summary()` gives. They are float32,
        unless a column is too far from zero for that to hold its steps.
      actions: `[N, A]`.
      rewards: `[N]`.
      next_observations: `[N, S]`; the observation itself where `has_next` is False.
      terminals: `[N]`. A time-out is not terminal.
      has_next: `[N]`, False on a terminal row whose true successor is unknown.
      episode_returns: one for each episode, summed before any row was set aside.
      findings: what looks wrong in the log. Each was also a warning.
    """

    origin: Origin
    task: Task
    spaces: Spaces
    bounds_guessed: bool = False  # some are only the logged range
    findings: tuple[str, ...] = ()
    reward_function: Reward | None = None  # that the user gave
    # For a policy with a state of its own: from a state and an action in [-1, 1] to its next state.
    remember: Callable[[Any, Any], jax.Array] | None = None

    @functools.cached_property
    def states(self) -> np.ndarray:
        """Returns the observations as networks read them: in smooth coordinates, with history."""
        structure, present = (
            self.spaces.structure,
            self.spaces.coordinates.encode(self.observations),
        )
        if structure.size == structure.present:
            return np.asarray(present)
        actions, ends = self.spaces.to_unit(self.actions), self.episode_ends()
        states = structure.of_log(present, actions, ends)
        if remember := self.remember:

            def step(memory: jax.Array, row: Any) -> tuple[jax.Array, jax.Array]:
                s, a, ended = row
                return remember(structure.with_memory(s, memory), a) * ~ended, memory

            first = jax.numpy.zeros(structure.memory)
            states[:, structure.plant :] = jax.lax.scan(step, first, (states, actions, ends))[1]
        return states

    @functools.cached_property
    def next_states(self) -> np.ndarray:
        """Returns the next observations in the same form."""
        structure, present = (
            self.spaces.structure,
            self.spaces.coordinates.encode(self.next_observations),
        )
        if structure.size == structure.present:
            return np.asarray(present)
        actions = self.spaces.to_unit(self.actions)
        after = structure.advance(self.states, actions, present)
        if self.remember:
            after[:, structure.plant :] = jax.vmap(self.remember)(self.states, actions)
        return np.where(self.has_next[:, None], after, self.states)

    def summary(self) -> str:
        """Says what was read, what was set aside, and what was inferred."""
        returns = self.episode_returns
        lines = [
            f"Data: {self.origin.name} ({self.origin.source})",
            f"{self.rows_read:,} rows read, {len(self):,} usable; "
            f"{self.spaces.observation_size} observations, {self.spaces.action_size} actions",
            f"{len(returns):,} episodes or pieces of one; return: mean {returns.mean():,.1f}, "
            f"lowest {returns.min():,.1f}, highest {returns.max():,.1f}",
        ]
        if self.spaces.layout[0][0]:
            lines.append(f"a flat observation is, in this order: {describe(self.spaces.layout)}")
        if names := self.spaces.action_names:
            lines.append(f"an action is, in this order: {', '.join(names)}")
        if period := self.spaces.period:
            lines.append(f"the control period is {period:g} s")
        lines += self.notes
        return "\n  ".join(lines)
