"""Builds Hopper, Walker2d and HalfCheetah as D4RL evaluated them (Gym's v2 classes)."""

from typing import Any

import numpy as np
from gymnasium.utils import EzPickle

from itpo_jax.envs.bodies import BODIES
from itpo_jax.envs.physics import LegacyEnv


class Locomotion(LegacyEnv, EzPickle):
    """The body must run forward.

    Unlike in Gymnasium's v5, the terminal step still earns its bonus.
    """

    def __init__(self, body: str, **kwargs: Any) -> None:
        EzPickle.__init__(self, body, **kwargs)
        self._body = BODIES[body]
        self._healthy = self._body.healthy_range()
        kwargs.setdefault("camera_name", "track")
        super().__init__(
            self._body.asset, self._body.frame_skip, self._body.observation_size, **kwargs
        )

    def step(self, action: np.ndarray) -> tuple[np.ndarray, Any, bool, bool, dict[str, Any]]:
        before = self.data.qpos[0]
        applied = self._advance(action)
        speed = (self.data.qpos[0] - before) / self.dt
        reward = speed + self._body.alive_bonus - self._body.control_cost * (applied @ applied)
        fell = False
        if self._healthy is not None:
            low, high = self._healthy
            state = self.state_vector()[1:]  # health is judged before velocities are clipped
            fell = not ((low < state) & (state < high)).all()
        return self._observe(), float(reward), fell, False, {}

    def reset_model(self) -> np.ndarray:
        noise, rng = self._body.reset_noise, self.np_random
        position = self.init_qpos + rng.uniform(-noise, noise, self.model.nq)
        if self._body.normal_reset_velocity:
            velocity = noise * rng.standard_normal(self.model.nv)
        else:
            velocity = rng.uniform(-noise, noise, self.model.nv)
        self.set_state(position, velocity)
        return self._observe()

    def _observe(self) -> np.ndarray:
        limit = self._body.velocity_limit
        return np.concatenate([self.data.qpos[1:], self.data.qvel.clip(-limit, limit)])
