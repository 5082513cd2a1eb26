"""Plays episodes side by side, each with its own copy of the weights."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import gymnasium
import numpy as np

from itpo_jax.control.batch import PlannerBatch
from itpo_jax.control.bound import BoundPlanner
from itpo_jax.core.devices import cores
from itpo_jax.core.errors import require
from itpo_jax.core.info import Info
from itpo_jax.envs.spaces import Spaces
from itpo_jax.evaluation.results import Episode

_FEWEST_SIMULATORS_PER_THREAD = 4


@dataclasses.dataclass
class _Slot:
    place: tuple[int, int]  # the planner, and the slot among its own
    env: gymnasium.Env
    waiting: list[int]
    episode: Episode = dataclasses.field(init=False)
    trace: list[np.ndarray] = dataclasses.field(init=False)
    ended: bool = True


def play(
    planners: Sequence[BoundPlanner],
    make_env: Callable[[], gymnasium.Env],
    spaces: Spaces,
    seeds: Sequence[Sequence[int | None]],
    parallel: int,
    on_step: Callable[[int], object] = lambda steps: None,
) -> Iterator[tuple[int, Episode, Info]]:
    """Plays one episode for each of each planner's seeds; yields the planner's index as each ends.

    The planners must share a program. A seed's place in its list fixes its slot, and None keeps a
    place empty. So a resumed evaluation rounds every number as an unbroken one would.
    """
    width = min(parallel, max(map(len, seeds), default=0))
    queues = {
        (index, slot): waiting
        for index, own in enumerate(seeds)
        for slot in range(width)
        if (waiting := [seed for seed in own[slot::width] if seed is not None])
    }
    if not queues:
        return
    with contextlib.ExitStack() as stack:
        slots = [_Slot(at, stack.enter_context(make_env()), todo) for at, todo in queues.items()]
        # Threads, since a fork after JAX has started can hang. MuJoCo steps without Python's lock.
        pool = stack.enter_context(ThreadPoolExecutor(threads := cores()))
        batch = PlannerBatch(planners, width, spaces.state_size, pool)

        def simulate(some: list[_Slot]) -> None:
            for slot in some:
                before = batch.observations[slot.place], actions[slot.place]
                batch.observations[slot.place] = _advance(slot, spaces, *before)

        while slots := [slot for slot in slots if slot.waiting or not slot.ended]:
            for slot in slots:
                if slot.ended:
                    seed = slot.waiting.pop(0)
                    batch.observations[slot.place] = spaces.state(slot.env.reset(seed=seed)[0])
                    batch.begin(*slot.place, seed)
                    slot.episode, slot.trace = Episode(seed), []
            batch.prepare()
            clock = time.perf_counter()
            actions, infos = batch.act(slot.place[1] for slot in slots)
            share = (time.perf_counter() - clock) / len(slots)
            actions = spaces.from_unit(actions)
            on_step(len(slots))
            parts = min(threads, len(slots) // _FEWEST_SIMULATORS_PER_THREAD)
            if parts > 1:
                list(pool.map(simulate, (slots[i::parts] for i in range(parts))))
            else:
                simulate(slots)
            for slot in slots:
                slot.trace.append(infos[slot.place].copy())
                slot.episode.seconds += share
                if slot.ended:
                    info = Info.unpack(np.array(slot.trace), spaces.action_size)
                    slot.episode.skipped_updates = int(info.skipped.sum())
                    yield slot.place[0], slot.episode, info


def _advance(slot: _Slot, spaces: Spaces, state: np.ndarray, action: np.ndarray) -> np.ndarray:
    episode = slot.episode
    observation, reward, terminal, cut, extra = slot.env.step(action)
    flat = spaces.state(observation, (state, action))
    require(
        np.isfinite(flat.sum() + reward),
        f"The environment gave a value that is not finite, at step {episode.steps} "
        f"of the episode with seed {episode.seed}. Check its dynamics and reward.",
    )
    episode.total_reward += float(reward)
    episode.steps += 1
    if (success := extra.get("success", extra.get("is_success"))) is not None:
        episode.success = bool(success or episode.success)
    if "broke_limit" in extra:
        episode.broken = (episode.broken or 0) + bool(extra["broke_limit"])
    slot.ended = terminal or cut
    return flat
