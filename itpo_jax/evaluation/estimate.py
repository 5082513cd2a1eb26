"""Estimates the gain with no simulator, from episodes played in the validation ensemble."""

import dataclasses
import time

import numpy as np

from itpo_jax.control.bound import LESS_MEMORY
from itpo_jax.control.memory import default_parallel
from itpo_jax.core.devices import memory_advice
from itpo_jax.core.errors import require
from itpo_jax.core.settings import check_counts
from itpo_jax.evaluation.compare import Job, heading_of, paper_job, with_paper
from itpo_jax.evaluation.in_model import Imagined, play_in_ensemble, while_alive, worst_disagreement
from itpo_jax.evaluation.results import Environment, Gain, Played, Reach, Result, Unit
from itpo_jax.run.imagination import own_reward_scale
from itpo_jax.run.record import Run
from itpo_jax.run.weights import load_world, value_state

_UNSEEN = 1 << 20  # apart from the safety check's seeds, whose luck must not be counted twice
_LONGEST = 5_000  # steps, where only the log says how long an episode is


def estimate(
    job: Job, *, episodes: int, max_episode_steps: int | None = None, parallel: int | None = None
) -> None:
    """Writes the estimate for a job, from episodes that start at the log's own first states."""
    check_counts(episodes=episodes, parallel=parallel, max_episode_steps=max_episode_steps)
    result = _estimate(job, episodes, max_episode_steps, parallel)
    if job.paper:
        parallel = int(result.settings["parallel"])
        result = with_paper(
            result, _estimate(paper_job(job), episodes, max_episode_steps, parallel)
        )
    job.on_result(result)


def _estimate(
    job: Job, episodes: int, max_episode_steps: int | None, parallel: int | None
) -> Result:
    run, control = job.run, job.control
    run.require_adaptable()
    require(
        run.has("judge") and run.has("value"),
        f"The run {run.path} has no validation ensemble to imagine episodes in. "
        "Repeat its training command, with no --update=paper, to add one.",
    )
    steps = max_episode_steps or default_length(run)
    parallel = min(parallel or default_parallel(run, control), episodes)
    environment = Environment(id="imagined", kwargs={}, max_episode_steps=steps)
    heading = heading_of(job, environment, episodes, parallel)
    starts, seeds = (
        np.asarray(value_state(run).starts),
        np.array(heading.episode_seeds),
    )
    starts = starts[seeds % len(starts)]
    clock = time.perf_counter()
    with memory_advice(LESS_MEMORY):
        sides = play_in_ensemble(run, control, starts, (seeds + _UNSEEN) % 2**31, steps, parallel)
    base, adapted = (_describe(run, each) for each in sides)
    unit: Unit = "returns" if base.scores is None else "scores"
    gain = float(np.mean(adapted.values(unit)) - np.mean(base.values(unit)))
    spent = 1000 * (time.perf_counter() - clock) / episodes / steps
    return Result(
        **vars(heading),
        base=base,
        adapted=dataclasses.replace(adapted, ms_per_step=spent),
        # An interval over episodes would leave out the errors that all the models share.
        gain=Gain(mean=gain, low=None, high=None, of=unit, interval="none, for an estimate"),
        imagined=True,
        reach={
            name: Reach(
                distance=while_alive(each, each.distance), disagreement=worst_disagreement(each)
            )
            for name, each in zip(("base", "adapted"), sides, strict=True)
        },
    )


def default_length(run: Run) -> int:
    return run.task.step_limit() or min(run.summary().longest_episode or _LONGEST, _LONGEST)


def _describe(run: Run, played: Imagined) -> Played:
    """Returns the imagined episodes in the log's own rewards, or the objective's."""
    lengths = np.asarray(played.alive, float).sum(1)
    scaled = np.asarray(played.rewards, float).sum(1)
    returns = (scaled - run.settings.reward_shift * lengths) / run.settings.reward_scale
    if run.has_own_reward:
        scale = own_reward_scale(run, load_world(run))
        returns = float(scale.std) * scaled + float(scale.mean) * lengths
    require(
        bool(np.isfinite(returns).all()),
        "Imagined episodes blew up. Check the log with itpo inspect.",
    )
    return Played(
        returns=returns.tolist(),
        scores=run.scores(returns.tolist()),
        lengths=lengths.round().astype(int).tolist(),
        successes=None,
        ms_per_step=0.0,
        skipped_updates=int((played.skipped * played.alive).sum()),
    )
