"""Plays one real episode with the one evaluator, and keeps its rows."""

from collections.abc import Callable
from typing import Any

import gymnasium

from itpo_jax.config.control import ControlSettings
from itpo_jax.control.bound import bind
from itpo_jax.control.flat import players_of
from itpo_jax.envs.spaces import Spaces
from itpo_jax.evaluation.episodes import play
from itpo_jax.live.log import Log, Step
from itpo_jax.store import remote
from itpo_jax.store.run import Run


class _Recording(gymnasium.Wrapper):
    def __init__(self, env: gymnasium.Env, spaces: Spaces) -> None:
        super().__init__(env)
        self._spaces, self.terminated = spaces, False
        self.steps: list[Step] = []

    def reset(self, **options: Any) -> Any:
        observation, extra = super().reset(**options)
        self._now = self._spaces.flatten(observation)
        return observation, extra

    def step(self, action: Any) -> Any:
        observation, reward, terminated, *_ = outcome = super().step(action)
        before, self._now = self._now, self._spaces.flatten(observation)
        self.steps.append(Step(before, action.copy(), float(reward), self._now))
        self.terminated = bool(terminated)
        return outcome


def play_into(
    log: Log, run: Run, control: ControlSettings, make_env: Callable[[], gymnasium.Env], seed: int
) -> None:
    sides, env = bind(run, control), _Recording(make_env(), run.spaces)
    list(
        play([sides.base if control.holds else sides.adapted], lambda: env, run.spaces, [[seed]], 1)
    )
    player = players_of(run, control).adapted
    remote.push(log.write(env.steps, terminated=env.terminated, whole=True, player=player))
