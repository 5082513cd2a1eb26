"""Builds two tasks of NeoRL-2 (Polixir, arXiv:2503.19267) from their published definitions."""

from typing import Any

import gymnasium
import numpy as np

_SPRINGS = np.array([[4.0, -2.0], [-2.0, 4.0]])
SPEED_LIMIT = 3.2096


class Dmsd(gymnasium.Env):
    """Two masses between springs and dampers must reach targets, which may move at step 50.

    The observation is the two positions, the two speeds and the two targets.
    """

    def __init__(self, mass: float = 20.0) -> None:
        self.mass = mass
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (6,), np.float32)
        self.action_space = gymnasium.spaces.Box(-1, 1, (2,), np.float32)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, Any]:
        super().reset(seed=seed)
        self.state = np.repeat([0.25, 0.1, 1.5], 2) * self.np_random.uniform(-1, 1, 6)
        self._steps = 0
        return self.state.astype(np.float32), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, Any]:
        x, v, target = self.state.reshape(3, 2)
        force = 30 * np.clip(action, -1, 1) - _SPRINGS @ (x + 2 * v)
        x, v = x + 0.2 * v, v + 0.2 * force / self.mass
        self._steps += 1
        if self._steps == 50:
            moves, drawn = self.np_random.random(2) < 0.5, self.np_random.uniform(-1.5, 1.5, 2)
            target = np.where(moves, drawn, target)
        self.state = np.concatenate([x, v, target])
        reward = -np.log(np.abs(x - target) + 0.01).sum()
        return self.state.astype(np.float32), float(reward), False, False, {}


class _SpeedLimit(gymnasium.Wrapper):
    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(action)
        reward = -100.0 if info["x_velocity"] > SPEED_LIMIT else reward
        return observation, reward, terminated, truncated, info


def safety_half_cheetah(**kwargs: Any) -> gymnasium.Env:
    """Returns Gymnasium's HalfCheetah with its position observed. A step too fast pays -100."""
    from gymnasium.envs.mujoco.half_cheetah_v5 import HalfCheetahEnv

    return _SpeedLimit(HalfCheetahEnv(exclude_current_positions_from_observation=False, **kwargs))
