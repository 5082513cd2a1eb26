"""Gives a plant Gymnasium's interface."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from itpo_jax.envs.plants import PLANTS
from itpo_jax.envs.plants.plant import Plant, PlantState


@functools.cache
def _programs(plant: Plant) -> tuple[Callable[..., Any], Callable[..., Any]]:
    def reset(seed: Array) -> Any:
        state = plant.reset(jax.random.key(seed))
        return state, plant.observation(state)

    def step(state: PlantState, action: Array, seed: Array, slower: Array, load: Array) -> Any:
        def move(x: Array, u: Array, disturbance: Array) -> Array:
            after = plant.move(x, u, disturbance + load * plant.disturbance.std)
            return jnp.where(slower == 1, after, x + (after - x) / slower)

        changed = dataclasses.replace(plant, move=move)
        state, *outcome = changed.step(state, action, jax.random.key(seed))
        return state, plant.observation(state), *outcome

    return jax.jit(reset), jax.jit(step)


class PlantEnv(gymnasium.Env):
    """Episodes of the same seed meet the same set points, disturbances and noise."""

    def __init__(self, name: str) -> None:
        self.plant = PLANTS[name]
        self._reset, self._step = _programs(self.plant)
        self.slower, self.load = np.ones((), np.float32), np.zeros((), np.float32)  # see `Changed`
        shape = jax.eval_shape(self._reset, 0)[1].shape
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, shape, np.float32)
        self.action_space = gymnasium.spaces.Box(*np.array(self.plant.actions, np.float32))

    def _seed(self) -> np.int32:
        return self.np_random.integers(2**31, dtype=np.int32)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, Any]:
        super().reset(seed=seed)
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            self._state, observation = self._reset(self._seed())
        return np.array(observation), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, Any]:
        given = self._state, np.asarray(action, np.float32), self._seed(), self.slower, self.load
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            self._state, observation, reward, failed = self._step(*given)
        return np.array(observation), float(reward), bool(failed), False, {}
