"""Trains SAC online, to make data and behaviour snapshots where there are none."""

import dataclasses
import time
from pathlib import Path
from typing import Any

import gymnasium
import jax
import numpy as np
from flax import struct
from tqdm import tqdm

from itpo_jax.agents import sac
from itpo_jax.agents.soft import SoftState
from itpo_jax.core.errors import require
from itpo_jax.core.interrupts import deferred_signals
from itpo_jax.core.memory import require_room
from itpo_jax.core.settings import setting
from itpo_jax.data.generate.behaviour import Layers, Snapshot, save_snapshots
from itpo_jax.envs.spaces import Spaces, bounds_of, layout_of
from itpo_jax.envs.tasks import Task
from itpo_jax.store import checkpoints
from itpo_jax.store.files import Record, replacing
from itpo_jax.store.folders import differences, require_same
from itpo_jax.training.collect.replay import Replay
from itpo_jax.training.driver import SAVE_EVERY_SECONDS
from itpo_jax.training.loop import make_advance

_ROUND = 50  # environment steps between bursts of half as many updates
_SNAPSHOTS = 20
_RECENT = 10  # episodes in the mean that is held against the target


@dataclasses.dataclass(frozen=True, kw_only=True)
class CollectConfig:
    steps: int = setting(200_000, "environment steps at most", low=1)
    target_return: float = setting(1e30, "stop once 10 episodes average this return", low=-1e30)
    random_steps: int = setting(5_000, "steps with uniform actions, before learning", low=1)
    lookahead: int = setting(3, "rewards in each bootstrapped target", low=1)
    snapshot_every: int = setting(2_500, "steps between candidates for the 20 snapshots", low=1)
    seed: int = setting(0, "of the networks and episodes", high=2**31 - 1)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _CollectRecord(CollectConfig, Record):
    task: str


class _Saved(struct.PyTreeNode):
    agent: SoftState
    replay: Replay
    actors: Any  # the actor at evenly spaced steps, stacked


def collect(task: Task, config: CollectConfig, folder: Path) -> tuple[Replay, Spaces]:
    """Fills a replay buffer, and leaves `snapshots.npz` in `folder`. Resumes from there."""
    asked = _CollectRecord(task=task.name, **vars(config))
    if not (folder / "collect.json").exists():
        asked.write(folder / "collect.json")
    require_same(
        folder, differences(vars(_CollectRecord.read(folder / "collect.json")), vars(asked))
    )
    with task.make() as env:
        low, high = bounds_of(env.action_space)
        require(
            bool(np.isfinite([low, high]).all()),
            f"{task.name} has unbounded actions. Give its action space finite bounds.",
        )
        spaces = Spaces(layout_of(env.observation_space), tuple(low.tolist()), tuple(high.tolist()))
        collector = _Collector(env, spaces, config, folder / "checkpoints")
        collector.run()
    with replacing(folder / "snapshots.npz") as file:
        save_snapshots(file, collector.snapshots())
    return collector.replay, spaces


class _Collector:
    def __init__(
        self, env: gymnasium.Env, spaces: Spaces, config: CollectConfig, saved: Path
    ) -> None:
        self.env, self.spaces, self.config, self.saved = env, spaces, config, saved
        self.sac = sac.SacConfig()
        learner = sac.learner(self.sac, spaces.action_size)
        self.advance = make_advance(learner)
        init_key, self.key = jax.random.split(jax.random.key(config.seed))
        require_room(4 * config.steps * (2 * spaces.observation_size + spaces.action_size + 2))
        self.replay = Replay.empty(config.steps, spaces.observation_size, spaces.action_size)
        self.agent = learner.init(init_key, self.replay.lookahead(np.arange(1), 1, 1, 1.0))
        slots = config.steps // config.snapshot_every + 1
        self.actors = jax.tree.map(lambda w: np.repeat(w[None], slots, 0), self._actor())
        self.size = checkpoints.latest_step(saved) or 0
        if self.size:
            restored = checkpoints.restore(saved, self.size, self._state())
            self.agent, self.replay, self.actors = restored.agent, restored.replay, restored.actors

    def _state(self) -> _Saved:
        return _Saved(self.agent, self.replay, self.actors)

    def _actor(self) -> Layers:
        layers = jax.device_get(self.agent.actor.params)["params"]
        return tuple((layers[name]["kernel"], layers[name]["bias"]) for name in sorted(layers))

    def run(self) -> None:
        returns = [float(episode.rewards.sum()) for episode in self.replay.episodes()]

        def finished() -> bool:
            reached = (
                len(returns) >= _RECENT and np.mean(returns[-_RECENT:]) >= self.config.target_return
            )
            return bool(reached) or self.size == self.config.steps

        saved_at = time.monotonic()
        bar = tqdm(desc="collecting", total=self.config.steps, initial=self.size)
        with deferred_signals() as pending, bar:
            while not finished():
                start = self.size
                self._episode(np.random.default_rng([self.config.seed, len(returns)]))
                returns.append(float(self.replay.rewards[start : self.size].sum()))
                bar.set_postfix(recent_return=np.mean(returns[-_RECENT:]), refresh=False)
                bar.update(self.size - start)
                stopping = pending()
                if finished() or stopping or time.monotonic() - saved_at > SAVE_EVERY_SECONDS:
                    checkpoints.save(self.saved, self.size, self._state())
                    saved_at = time.monotonic()
                if stopping:
                    break

    def _episode(self, rng: np.random.Generator) -> None:
        config, replay, spaces = self.config, self.replay, self.spaces
        observation = spaces.flatten(self.env.reset(seed=int(rng.integers(2**31)))[0])
        behaviour, ended = Snapshot(self._actor()), False
        while not ended:
            if self.size < config.random_steps:
                action = rng.uniform(-1, 1, spaces.action_size).astype(np.float32)
            else:
                action = behaviour.sample(observation, rng)
            after, reward, terminal, cut, _ = self.env.step(spaces.from_unit(action))
            after = spaces.flatten(after)
            ended = terminal or cut or self.size + 1 == config.steps
            row = (observation, action, reward, after, terminal, ended)
            for column, value in zip(jax.tree.leaves(replay), row, strict=True):
                column[self.size] = value
            observation, self.size = after, self.size + 1

            if self.size >= config.random_steps and self.size % _ROUND == 0:
                updates = _ROUND // 2
                first = rng.integers(self.size, size=updates * self.sac.batch_size)
                pool = replay.lookahead(first, self.size, config.lookahead, self.sac.discount)
                self.agent, _ = self.advance(self.agent, pool, self.key, self.size // 2, updates)
                behaviour = Snapshot(self._actor())
            if self.size % config.snapshot_every == 0:
                weights = zip(
                    jax.tree.leaves(self.actors), jax.tree.leaves(behaviour.layers), strict=True
                )
                for stack, now in weights:
                    stack[self.size // config.snapshot_every] = now

    def snapshots(self) -> list[Snapshot]:
        """Returns the actor at evenly spaced stages of its training, ending with the last."""
        stages = [
            tuple((kernels[slot], biases[slot]) for kernels, biases in self.actors)
            for slot in range(self.size // self.config.snapshot_every + 1)
        ] + [self._actor()]
        chosen = np.unique(np.linspace(0, len(stages) - 1, _SNAPSHOTS + 1).round().astype(int))
        return [Snapshot(stages[index]) for index in chosen[1:]]
