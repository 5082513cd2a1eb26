"""Defines the collector's replay buffer."""

from collections.abc import Iterator

import numpy as np
from flax import struct

from itpo_jax.core.types import Batch, tree_map


class Replay(struct.PyTreeNode):
    """The buffer's host arrays are filled in order and in place."""

    observations: np.ndarray  # [N, S]
    actions: np.ndarray  # [N, A], in [-1, 1]
    rewards: np.ndarray  # [N]
    next_observations: np.ndarray  # [N, S]
    terminals: np.ndarray  # [N]
    ends: np.ndarray  # [N] the episode's last row, for any reason

    @classmethod
    def empty(cls, rows: int, observation_size: int, action_size: int) -> "Replay":
        return cls(
            observations=np.zeros((rows, observation_size), np.float32),
            actions=np.zeros((rows, action_size), np.float32),
            rewards=np.zeros(rows, np.float32),
            next_observations=np.zeros((rows, observation_size), np.float32),
            terminals=np.zeros(rows, bool),
            ends=np.zeros(rows, bool),
        )

    def between(self, start: int, stop: int) -> "Replay":
        return tree_map(lambda column: column[start:stop], self)

    def episodes(self) -> Iterator["Replay"]:
        stops = (np.flatnonzero(self.ends) + 1).tolist()
        return map(self.between, [0, *stops], stops)

    def lookahead(self, first: np.ndarray, size: int, steps: int, discount: float) -> Batch:
        """Returns transitions that span up to `steps` rows from each of `first`, in one episode."""
        last, rewards = first, self.rewards[first]
        weight = np.ones(len(first), np.float32)
        for _ in range(steps - 1):
            goes_on = ~self.ends[last] & (last + 1 < size)
            last = last + goes_on
            weight = np.where(goes_on, weight * discount, weight)
            rewards = rewards + goes_on * weight * self.rewards[last]
        columns = {
            "observations": self.observations[first],
            "actions": self.actions[first],
            "rewards": rewards,
            "next_observations": self.next_observations[last],
            "next_actions": self.actions[last],  # SAC draws its own
            "continues": weight * ~self.terminals[last],
        }
        return Batch(**columns)
