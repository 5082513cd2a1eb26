"""Builds the environment of an evaluation: with a change to the plant, and the run's objective."""

from typing import Any

import gymnasium
import jax
import numpy as np

from itpo_jax.control.settings import ControlSettings, goal_of
from itpo_jax.envs.changes import Change, Changed
from itpo_jax.run.record import Run


class _Judged(gymnasium.Wrapper):
    """Pays the objective's reward, if it has one, and says whether each step broke a limit."""

    def __init__(self, env: gymnasium.Env, run: Run, goal: np.ndarray) -> None:
        super().__init__(env)
        self._run, self._goal = run, goal

    def reset(self, **options: Any) -> Any:
        observation, extra = self.env.reset(**options)
        self._state = self._run.spaces.state(observation)
        return observation, extra

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, extra = self.env.step(action)
        run, before = self._run, self._state
        self._state = run.spaces.state(observation)
        row = np.concatenate([before, run.spaces.to_unit(action), self._state, self._goal])
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            own, *margins = np.asarray(run.wanted.compiled(row))
        if margins:
            extra = extra | {"broke_limit": min(margins) < 0}
        return (
            observation,
            float(own) if run.has_own_reward else reward,
            terminated,
            truncated,
            extra,
        )


def make_env(
    run: Run, control: ControlSettings, change: str | None = None, **options: Any
) -> gymnasium.Env:
    """Returns the task's environment. `options` are for `gymnasium.make`."""
    env = run.task.make(**options)
    if change:
        env = Changed(env, Change.parse(change))
    return _Judged(env, run, goal_of(run.goals, control)) if run.objective else env
