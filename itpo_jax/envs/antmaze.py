"""Builds AntMaze as D4RL v2 defined it from Gymnasium's ant, and a task that teaches it to walk."""

from typing import Any

import mujoco
import numpy as np
from gymnasium.utils import EzPickle

from itpo_jax.envs.mazes import CELL, GOAL_RADIUS, MAZES, draw_goal, heading_observation
from itpo_jax.envs.physics import LegacyEnv

Step = tuple[np.ndarray, Any, bool, bool, dict[str, Any]]
_TURN_EVERY = 100  # steps
_UPRIGHT = 0.2, 1.0  # the torso's height


class _Ant(LegacyEnv):
    """This is D4RL's ant on an open floor. Both of its observations have 29 numbers."""

    def __init__(self, **kwargs: Any) -> None:
        kwargs.setdefault(
            "default_camera_config", {"type": 1, "trackbodyid": 1, "distance": 14, "elevation": -70}
        )
        super().__init__("ant.xml", 5, 29, **kwargs)

    def _edit(self, spec: mujoco.MjSpec) -> None:
        spec.option.timestep = 0.02
        for motor in spec.actuators:
            motor.gear[0] = 30.0
        for geom in spec.geoms:
            geom.solimp[:3] = (0.8, 0.8, 0.01)

    def _drop(self) -> None:
        self.set_state(
            self.init_qpos + self.np_random.uniform(-0.1, 0.1, self.model.nq),
            0.1 * self.np_random.standard_normal(self.model.nv),
        )


class AntMaze(_Ant, EzPickle):
    """The ant must reach a goal that the observation does not show. Falling over ends nothing."""

    def __init__(self, maze: str, **kwargs: Any) -> None:
        EzPickle.__init__(self, maze, **kwargs)
        self._maze = MAZES[maze]
        (self._goal_cell,) = self._maze.centres("G")
        self.goal = self._goal_cell
        super().__init__(**kwargs)

    def _edit(self, spec: mujoco.MjSpec) -> None:
        for x, y in self._maze.centres("#"):
            spec.worldbody.add_geom(
                type=mujoco.mjtGeom.mjGEOM_BOX,
                size=(CELL / 2, CELL / 2, 1.0),
                pos=(x, y, 1.0),
                contype=1,
                conaffinity=1,
                rgba=(0.5, 0.55, 0.65, 1.0),
            )
        super()._edit(spec)

    def step(self, action: np.ndarray) -> Step:
        self._advance(action)
        reached = bool(np.linalg.norm(self.data.qpos[:2] - self.goal) <= GOAL_RADIUS)
        return self.state_vector(), float(reached), reached, False, {"success": reached}

    def reset_model(self) -> np.ndarray:
        # D4RL draws the goal from NumPy's global generator; here the episode's seed fixes it.
        self.goal = draw_goal(self._goal_cell, self.np_random)
        self._drop()
        return self.state_vector()


class AntHeading(_Ant, EzPickle):
    """The ant must follow a heading that changes now and then, as OGBench's walker learns to.

    The reward is the speed along it. An episode ends when the ant flips over or leaps.
    """

    def __init__(self, **kwargs: Any) -> None:
        EzPickle.__init__(self, **kwargs)
        self._steps, self._heading = 0, np.zeros(2)
        super().__init__(**kwargs)

    def _observe(self) -> np.ndarray:
        if self._steps % _TURN_EVERY == 0:
            self._heading = self.np_random.standard_normal(2)
        return heading_observation(self.state_vector(), self._heading)

    def step(self, action: np.ndarray) -> Step:
        before = self.data.qpos[:2].copy()
        self._advance(action)
        _, _, height, _, x, y, _ = self.data.qpos[:7]
        moved = (self.data.qpos[:2] - before) @ self._heading / np.linalg.norm(self._heading)
        upright = _UPRIGHT[0] <= height <= _UPRIGHT[1] and x**2 + y**2 < 0.5  # tilted under 90°
        self._steps += 1
        return self._observe(), float(moved / self.dt), not upright, False, {}

    def reset_model(self) -> np.ndarray:
        self._drop()
        self._steps = 0
        return self._observe()
