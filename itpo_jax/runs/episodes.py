"""The one evaluator: plays episodes side by side, each with its own copy of the weights."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import gymnasium
import jax
import numpy as np

from itpo_jax.envs.spaces import Spaces
from itpo_jax.errors import ItpoError
from itpo_jax.planning.planner import Info, Planner
from itpo_jax.types import Array


@dataclasses.dataclass(frozen=True)
class Player:
    """A planner as a function of its trained weights.

    The weights reach a compiled step as an argument, so the program is small and the same for
    every run of the same shape.
    """

    weights: Any
    planner: Callable[[Any], Planner]

    def start(self, weights: Any, seed: Array) -> Any:
        return self.planner(weights).init(jax.random.key(seed))

    def step(self, weights: Any, state: Any, observation: Array) -> tuple[Any, Array, Array]:
        """The new state, the action, and the diagnostics packed for one transfer to the host."""
        state, action, info = self.planner(weights).step(state, observation)
        return state, action, info.pack()


@dataclasses.dataclass
class Episode:
    seed: int
    total_reward: float = 0.0
    steps: int = 0
    success: bool | None = None  # at any step; None where the task does not say
    seconds: float = 0.0  # its share of the controller's time
    skipped_updates: int = 0


def play(
    player: Player,
    make_env: Callable[[], gymnasium.Env],
    spaces: Spaces,
    seeds: Sequence[int],
    parallel: int,
    on_step: Callable[[int], object] = lambda steps: None,
) -> Iterator[tuple[Episode, Info]]:
    """Plays exactly one episode per seed, and yields each with its diagnostics as it ends."""
    if not seeds:
        return
    lanes = min(parallel, len(seeds))
    weights = jax.device_put(player.weights)
    step = jax.jit(jax.vmap(player.step, (None, 0, 0)), donate_argnums=1)

    @jax.jit
    def restart(weights: Any, states: Any, lane: int, seed: Array) -> Any:
        fresh = player.start(weights, seed)
        return jax.tree.map(lambda column, value: column.at[lane].set(value), states, fresh)

    states = jax.jit(jax.vmap(player.start, (None, 0)))(weights, np.array(seeds[:lanes]))
    observations = np.zeros((lanes, spaces.observation_size), np.float32)
    compiled = step.lower(weights, states, observations).compile()  # not on the episodes' clock
    waiting = iter(seeds)
    playing: dict[int, tuple[Episode, list[np.ndarray]]] = {}

    with contextlib.ExitStack() as stack:
        envs = [stack.enter_context(make_env()) for _ in range(lanes)]

        def begin(lane: int, seed: int) -> None:
            observations[lane] = spaces.flatten(envs[lane].reset(seed=seed)[0])
            playing[lane] = Episode(seed), []

        for lane in range(lanes):
            begin(lane, next(waiting))
        while playing:
            clock = time.perf_counter()
            states, *outputs = compiled(weights, states, observations)
            actions, infos = jax.device_get(outputs)
            share = (time.perf_counter() - clock) / len(playing)
            actions = spaces.from_unit(actions)
            on_step(len(playing))
            for lane, (episode, trace) in list(playing.items()):
                observation, reward, terminal, cut, extra = envs[lane].step(actions[lane])
                observations[lane] = spaces.flatten(observation)
                if not np.isfinite(observations[lane].sum() + reward):
                    raise ItpoError(
                        f"The environment gave a value that is not finite, at step {episode.steps} "
                        f"of the episode with seed {episode.seed}. Check its dynamics and reward."
                    )
                trace.append(infos[lane])
                episode.total_reward += float(reward)
                episode.steps += 1
                episode.seconds += share
                if (success := extra.get("success", extra.get("is_success"))) is not None:
                    episode.success = bool(success or episode.success)
                if not (terminal or cut):
                    continue
                info = Info.unpack(np.array(trace))
                episode.skipped_updates = int(info.skipped.sum())
                yield episode, info
                del playing[lane]
                if (seed := next(waiting, None)) is not None:
                    states = restart(weights, states, lane, seed)
                    begin(lane, seed)
