"""AntMaze as D4RL v2 defined it, built from Gymnasium's ant."""

from typing import Any

import mujoco
import numpy as np
from gymnasium.utils import EzPickle

from itpo_jax.envs.mazes import CELL, GOAL_RADIUS, MAZES
from itpo_jax.envs.physics import LegacyEnv


class AntMaze(LegacyEnv, EzPickle):
    """Reach a goal that the observation does not show. Falling over ends nothing."""

    def __init__(self, maze: str, **kwargs: Any) -> None:
        EzPickle.__init__(self, maze, **kwargs)
        self._maze = MAZES[maze]
        (self._goal_cell,) = self._maze.centres("G")
        self.goal = self._goal_cell
        kwargs.setdefault(
            "default_camera_config", {"type": 1, "trackbodyid": 1, "distance": 14, "elevation": -70}
        )
        super().__init__("ant.xml", 5, 29, **kwargs)

    def _edit(self, spec: mujoco.MjSpec) -> None:
        spec.option.timestep = 0.02
        for motor in spec.actuators:
            motor.gear[0] = 30.0
        for x, y in self._maze.centres("#"):
            spec.worldbody.add_geom(
                type=mujoco.mjtGeom.mjGEOM_BOX,
                size=(CELL / 2, CELL / 2, 1.0),
                pos=(x, y, 1.0),
                contype=1,
                conaffinity=1,
                rgba=(0.5, 0.55, 0.65, 1.0),
            )
        for geom in spec.geoms:
            geom.solimp[:3] = (0.8, 0.8, 0.01)

    def step(self, action: np.ndarray) -> tuple[np.ndarray, Any, bool, bool, dict[str, Any]]:
        self._advance(action)
        reached = bool(np.linalg.norm(self.data.qpos[:2] - self.goal) <= GOAL_RADIUS)
        return self.state_vector(), float(reached), reached, False, {"success": reached}

    def reset_model(self) -> np.ndarray:
        rng = self.np_random
        # D4RL draws the goal from NumPy's global generator; here the episode's seed fixes it.
        self.goal = self._goal_cell + rng.uniform(0, 1, 2) + rng.uniform(0, 0.5, 2)
        self.set_state(
            self.init_qpos + rng.uniform(-0.1, 0.1, self.model.nq),
            0.1 * rng.standard_normal(self.model.nv),
        )
        return self.state_vector()
