"""Plays the base and the adapted policy on the same seeds, and compares them."""

import dataclasses
import hashlib
import json
from collections.abc import Callable, Sequence
from pathlib import Path

import gymnasium
import jax
import msgspec
import numpy as np
from tqdm import tqdm

from itpo_jax.config.control import ControlSettings
from itpo_jax.control.bound import BoundPlanner, bind
from itpo_jax.core.errors import require
from itpo_jax.core.files import cache_dir
from itpo_jax.core.settings import check_counts, require_seed
from itpo_jax.evaluation.episodes import play
from itpo_jax.evaluation.statistics import paired_gain
from itpo_jax.planning.planner import Info
from itpo_jax.store.files import remove
from itpo_jax.store.results import (
    DataRecord,
    Environment,
    Episode,
    Gain,
    Heading,
    Journal,
    Played,
    Result,
    Training,
    Unit,
    stored_settings,
)
from itpo_jax.store.run import Run

# At once on one device, over all episodes. The paper's networks keep 0.3 MB for each at H=5, K=10.
_CPU_PARTICLES, ACCELERATOR_PARTICLES = 1024, 8192


@dataclasses.dataclass(frozen=True)
class Job:
    run: Run
    control: ControlSettings
    seed: int  # the first episode's
    on_result: Callable[[Result], None]
    on_episode: Callable[[Episode, Info], None] | None = None  # gets each adapted episode


def default_parallel(M: int) -> int:
    most = _CPU_PARTICLES if jax.default_backend() == "cpu" else ACCELERATOR_PARTICLES
    return int(np.clip(most // M, 1, 10))


def evaluate(
    jobs: Sequence[Job],
    *,
    episodes: int,
    max_episode_steps: int | None = None,
    parallel: int | None = None,
    in_run: bool = False,
) -> None:
    """Plays jobs that share a task and a program.

    Finished episodes wait in the cache, so that a stopped evaluation resumes. With `in_run` they
    wait in the run folder, and the base policy's stay there for later jobs.
    """
    check_counts(episodes=episodes, parallel=parallel, max_episode_steps=max_episode_steps)
    run = jobs[0].run
    parallel = min(parallel or default_parallel(jobs[0].control.planning.M), episodes)

    def make_env() -> gymnasium.Env:
        return run.task.make(max_episode_steps=max_episode_steps)

    with make_env() as env:
        environment = _environment(run, env)
    limit = environment.max_episode_steps
    headings = [_heading(job, environment, episodes, parallel) for job in jobs]
    both = [bind(job.run, job.control) for job in jobs]

    finished: list[Path] = []
    sides: list[list[Played]] = []
    for name, planners in zip(("base", "adapted"), zip(*both, strict=True), strict=True):
        paths = [
            (job.run.path / "episodes" if in_run else cache_dir() / "evaluations")
            / _journal_name(name, heading, planner)
            for job, heading, planner in zip(jobs, headings, planners, strict=True)
        ]
        owner = {path: index for index, path in enumerate(paths)}  # jobs can share a base policy
        done = {path: _read_journal(path) for path in owner}
        batch = [planners[i] for i in owner.values()]
        todo = [
            [None if seed in done[path] else seed for seed in headings[i].episode_seeds]
            for path, i in owner.items()
        ]
        total = limit * sum(episodes - len(each) for each in done.values())
        with tqdm(desc=name, total=total, unit="step", disable=not total) as bar:
            for who, episode, info in play(batch, make_env, run.spaces, todo, parallel, bar.update):
                bar.update(limit - episode.steps)
                path = list(owner)[who]
                if name == "adapted" and (on_episode := jobs[owner[path]].on_episode):
                    on_episode(episode, info)
                done[path][episode.seed] = episode
                Journal(list(done[path].values())).write(path)
        sides.append(
            [
                _describe(run, [done[path][seed] for seed in heading.episode_seeds])
                for path, heading in zip(paths, headings, strict=True)
            ]
        )
        if name == "adapted" or not in_run:
            finished += paths

    unit: Unit = "returns" if run.task.reference_returns is None else "scores"
    for job, heading, base, adapted in zip(jobs, headings, *sides, strict=True):
        if job.control.holds:  # the same policy; another batch's rounding must not pass for a gain
            adapted = dataclasses.replace(base, ms_per_step=adapted.ms_per_step)
        gain = Gain(**vars(paired_gain(base.values(unit), adapted.values(unit))), of=unit)
        job.on_result(Result(**vars(heading), base=base, adapted=adapted, gain=gain))
    for journal in finished:
        remove(journal)


def _environment(run: Run, env: gymnasium.Env) -> Environment:
    assert env.spec is not None
    limit = env.spec.max_episode_steps or 0
    require(limit > 0, f"{run.task.env_id} has no step limit. Add --max_episode_steps.")
    # They can be anything, infinities included.
    kwargs = json.loads(json.dumps(env.spec.kwargs, default=repr), parse_constant=str)
    return Environment(id=run.task.env_id, kwargs=kwargs, max_episode_steps=limit)


def _heading(job: Job, environment: Environment, episodes: int, parallel: int) -> Heading:
    run, record = job.run, job.run.record()
    require_seed(job.seed)
    require_seed(job.seed + episodes - 1)
    return Heading(
        task=run.task.name,
        source=run.origin.source,
        dataset=DataRecord(**vars(run.origin), fingerprint=run.fingerprint),
        environment=environment,
        training=Training(
            agent_name=run.agent_name, preset=run.preset, seed=run.seed, settings=record.settings
        ),
        settings=stored_settings(job.control) | {"parallel": parallel},
        trust=run.summary().trust[job.control.choices.sampler],
        versions=record.versions | {"device": jax.local_devices()[0].device_kind},
        episode_seeds=list(range(job.seed, job.seed + episodes)),
    )


def _journal_name(name: str, heading: Heading, planner: BoundPlanner) -> str:
    """Names all that decides the episodes, the weights included."""
    asked = [heading.environment, heading.training, heading.versions, heading.episode_seeds]
    asked += [planner.precision, heading.settings if name == "adapted" else None]
    digest = hashlib.sha256(json.dumps(msgspec.to_builtins(asked)).encode())
    for leaf in jax.tree.leaves(planner.weights):
        digest.update(np.asarray(leaf).tobytes())
    return f"{name}-{digest.hexdigest()[:24]}.json"


def _read_journal(path: Path) -> dict[int, Episode]:
    return {each.seed: each for each in Journal.read(path).episodes} if path.exists() else {}


def _describe(run: Run, episodes: list[Episode]) -> Played:
    returns = [episode.total_reward for episode in episodes]
    lengths = [episode.steps for episode in episodes]
    successes = [episode.success for episode in episodes if episode.success is not None]
    return Played(
        returns=returns,
        scores=run.task.scores(returns),
        lengths=lengths,
        successes=successes if len(successes) == len(episodes) else None,
        ms_per_step=1000 * sum(episode.seconds for episode in episodes) / sum(lengths),
        skipped_updates=sum(episode.skipped_updates for episode in episodes),
    )
