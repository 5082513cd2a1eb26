"""Defines D4RL's three locomotion tasks, with no simulator."""

import dataclasses
import math

import numpy as np


@dataclasses.dataclass(frozen=True, kw_only=True)
class Body:
    env_id: str
    asset: str  # among Gymnasium's MuJoCo models
    observation_size: int
    reference_returns: tuple[float, float]  # normalised scores 0 and 100
    frame_skip: int = 4
    alive_bonus: float = 1.0
    control_cost: float = 1e-3
    velocity_limit: float = 10.0
    reset_noise: float = 5e-3
    normal_reset_velocity: bool = False
    height: tuple[float, float] | None = None  # None: the body cannot fall
    max_tilt: float = math.inf
    max_state: float = math.inf

    def healthy_range(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Returns the open box of observations outside which an episode ends."""
        if self.height is None:
            return None
        high = np.full(self.observation_size, self.max_state)
        high[1] = self.max_tilt
        low = -high
        low[0], high[0] = self.height
        return low, high


BODIES = {
    "hopper": Body(
        env_id="itpo/Hopper-v0",
        asset="hopper.xml",
        observation_size=11,
        reference_returns=(-20.272305, 3234.3),
        height=(0.7, math.inf),
        max_tilt=0.2,
        max_state=100.0,
    ),
    "walker2d": Body(
        env_id="itpo/Walker2d-v0",
        asset="walker2d.xml",  # not walker2d_v5.xml, whose right foot has another friction
        observation_size=17,
        reference_returns=(1.629008, 4592.3),
        height=(0.8, 2.0),
        max_tilt=1.0,
    ),
    "halfcheetah": Body(
        env_id="itpo/HalfCheetah-v0",
        asset="half_cheetah.xml",
        observation_size=17,
        reference_returns=(-280.178953, 12135.0),
        frame_skip=5,
        alive_bonus=0.0,
        control_cost=0.1,
        velocity_limit=math.inf,
        reset_noise=0.1,
        normal_reset_velocity=True,
    ),
}
