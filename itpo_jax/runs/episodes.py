"""The one evaluator: plays episodes side by side, each with its own copy of the weights."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import gymnasium
import numpy as np

from itpo_jax.envs.spaces import Spaces
from itpo_jax.errors import require
from itpo_jax.planning.planner import Info
from itpo_jax.runs.batching import cores
from itpo_jax.runs.player import Player, Team

_FEWEST_SIMULATORS_PER_THREAD = 4


@dataclasses.dataclass
class Episode:
    seed: int
    total_reward: float = 0.0
    steps: int = 0
    success: bool | None = None  # at any step; None where the task does not say
    seconds: float = 0.0  # its share of the controller's time
    skipped_updates: int = 0


@dataclasses.dataclass
class _Lane:
    place: tuple[int, int]  # the player, and the lane among its own
    env: gymnasium.Env
    waiting: list[int]
    episode: Episode = dataclasses.field(init=False)
    trace: list[np.ndarray] = dataclasses.field(init=False)
    ended: bool = True


def play(
    players: Sequence[Player],
    make_env: Callable[[], gymnasium.Env],
    spaces: Spaces,
    seeds: Sequence[Sequence[int | None]],
    parallel: int,
    on_step: Callable[[int], object] = lambda steps: None,
) -> Iterator[tuple[int, Episode, Info]]:
    """Plays one episode for each of each player's seeds; yields the player's index as each ends.

    The players must share a program. A seed's place in its list fixes its lane, and None keeps a
    place empty. So a resumed evaluation rounds every number as an unbroken one would.
    """
    width = min(parallel, max(map(len, seeds)))
    queues = {
        (index, lane): waiting
        for index, own in enumerate(seeds)
        for lane in range(width)
        if (waiting := [seed for seed in own[lane::width] if seed is not None])
    }
    if not queues:
        return
    with contextlib.ExitStack() as stack:
        lanes = [_Lane(at, stack.enter_context(make_env()), todo) for at, todo in queues.items()]
        # Threads, since a fork after JAX has started can hang. MuJoCo steps without Python's lock.
        pool = stack.enter_context(ThreadPoolExecutor(threads := cores()))
        team = Team(players, width, spaces.observation_size, pool)

        def simulate(some: list[_Lane]) -> None:
            for lane in some:
                team.observations[lane.place] = _advance(lane, spaces, actions[lane.place])

        while lanes := [lane for lane in lanes if lane.waiting or not lane.ended]:
            for lane in lanes:
                if lane.ended:
                    seed = lane.waiting.pop(0)
                    team.observations[lane.place] = spaces.flatten(lane.env.reset(seed=seed)[0])
                    team.begin(*lane.place, seed)
                    lane.episode, lane.trace = Episode(seed), []
            team.prepare()
            clock = time.perf_counter()
            actions, infos = team.act()
            share = (time.perf_counter() - clock) / len(lanes)
            actions = spaces.from_unit(actions)
            on_step(len(lanes))
            parts = min(threads, len(lanes) // _FEWEST_SIMULATORS_PER_THREAD)
            if parts > 1:
                list(pool.map(simulate, (lanes[i::parts] for i in range(parts))))
            else:
                simulate(lanes)
            for lane in lanes:
                lane.trace.append(infos[lane.place].copy())
                lane.episode.seconds += share
                if lane.ended:
                    info = Info.unpack(np.array(lane.trace))
                    lane.episode.skipped_updates = int(info.skipped.sum())
                    yield lane.place[0], lane.episode, info


def _advance(lane: _Lane, spaces: Spaces, action: np.ndarray) -> np.ndarray:
    episode = lane.episode
    observation, reward, terminal, cut, extra = lane.env.step(action)
    flat = spaces.flatten(observation)
    require(
        np.isfinite(flat.sum() + reward),
        f"The environment gave a value that is not finite, at step {episode.steps} "
        f"of the episode with seed {episode.seed}. Check its dynamics and reward.",
    )
    episode.total_reward += float(reward)
    episode.steps += 1
    if (success := extra.get("success", extra.get("is_success"))) is not None:
        episode.success = bool(success or episode.success)
    lane.ended = terminal or cut
    return flat
