"""Plays one real episode with the one evaluator, and keeps its rows."""

from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np

from itpo_jax.control.bound import bind
from itpo_jax.control.identity import policy_ids
from itpo_jax.control.settings import ControlSettings
from itpo_jax.deploy.episode_log import EpisodeLog, Step, piece, write_piece
from itpo_jax.deploy.returns import End, Score
from itpo_jax.envs.spaces import Spaces
from itpo_jax.evaluation.episodes import play
from itpo_jax.run.record import Run
from itpo_jax.store.location import Location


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
        self.steps.append(Step(before, action.copy(), np.asarray(reward, np.float32), self._now))
        self.terminated = bool(terminated)
        return outcome


def play_into(
    log: EpisodeLog,
    run: Run,
    control: ControlSettings,
    make_env: Callable[[], gymnasium.Env],
    seed: int,
) -> None:
    pair, env = bind(run, control), _Recording(make_env(), run.spaces)
    list(
        play(
            [pair.base if control.keeps_base else pair.adapted],
            lambda: env,
            run.spaces,
            [[seed]],
            1,
        )
    )
    steps = Step(*map(np.array, zip(*env.steps, strict=True)))
    player, end = (
        policy_ids(run, control).adapted,
        End.TERMINATED if env.terminated else End.TRUNCATED,
    )
    score = Score(player, steps.rewards.sum(dtype=float), len(env.steps), end)
    write_piece(path := log.new_episode(), piece(steps, player, end, [score]))
    Location(path).upload()
