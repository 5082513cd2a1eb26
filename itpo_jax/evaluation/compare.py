"""Plays the base and the adapted policy on the same seeds, and compares them."""

import dataclasses
import json
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import gymnasium
import jax
from tqdm import tqdm

from itpo_jax.control.bound import LESS_MEMORY, BoundPlanner, bind, limits_of
from itpo_jax.control.memory import default_parallel
from itpo_jax.control.model import digests_for
from itpo_jax.control.settings import ControlSettings
from itpo_jax.core.devices import memory_advice
from itpo_jax.core.errors import require
from itpo_jax.core.files import cache_dir
from itpo_jax.core.info import Info
from itpo_jax.core.settings import check_counts, require_seed
from itpo_jax.envs.spaces import Spaces
from itpo_jax.evaluation import conditions
from itpo_jax.evaluation.episodes import play
from itpo_jax.evaluation.in_training import best_in_training
from itpo_jax.evaluation.journals import Episodes, journal_name, simulator_digest
from itpo_jax.evaluation.results import (
    DataRecord,
    Environment,
    Episode,
    Gain,
    Heading,
    Played,
    Result,
    Training,
    Unit,
    stored_settings,
)
from itpo_jax.evaluation.statistics import paired_gain
from itpo_jax.run.record import Run
from itpo_jax.run.settings import optional_stages
from itpo_jax.store.files import remove
from itpo_jax.store.versions import hardware


@dataclasses.dataclass(frozen=True)
class Job:
    run: Run
    control: ControlSettings
    seed: int  # the first episode's
    on_result: Callable[[Result], None]
    on_episode: Callable[[Episode, Info], None] | None = None  # gets each adapted episode
    paper: ControlSettings | None = None  # of Algorithm 1, to be played beside `control`


@dataclasses.dataclass(frozen=True)
class _Entrant:
    """This is a policy with its episodes so far."""

    planner: BoundPlanner
    episodes: Episodes
    on_episode: Callable[[Episode, Info], None] | None = None


@dataclasses.dataclass(frozen=True)
class _Simulator:
    make_env: Callable[[], gymnasium.Env]
    spaces: Spaces
    parallel: int
    limit: int

    def finish(self, name: str, entrants: Sequence[_Entrant]) -> None:
        """Plays the episodes that these lack."""
        todo = [[None if s in x.episodes.done else s for s in x.episodes.seeds] for x in entrants]
        total = self.limit * sum(seed is not None for seeds in todo for seed in seeds)
        with tqdm(desc=name, total=total, unit="step", disable=not total) as bar:
            for who, episode, info in self._play(entrants, todo, bar.update):
                bar.update(self.limit - episode.steps)
                if tell := entrants[who].on_episode:
                    tell(episode, info)
                entrants[who].episodes.add(episode)

    def is_unchanged(self, entrants: Sequence[_Entrant]) -> bool:
        """Returns whether the longest stored episode of each comes out the same again."""
        stored = [
            sorted(x.episodes.done.values(), key=lambda each: each.steps)[-1:] for x in entrants
        ]
        todo = [
            [
                seed if longest and seed == longest[0].seed else None
                for seed in entrant.episodes.seeds
            ]
            for entrant, longest in zip(entrants, stored, strict=True)
        ]
        return all(
            (now.total_reward, now.steps) == (stored[who][0].total_reward, stored[who][0].steps)
            for who, now, _ in list(self._play(entrants, todo, lambda steps: None))
        )

    def _play(
        self,
        entrants: Sequence[_Entrant],
        todo: list[list[int | None]],
        on_step: Callable[[int], object],
    ) -> Iterator[tuple[int, Episode, Info]]:
        planners = [entrant.planner for entrant in entrants]
        with memory_advice(LESS_MEMORY):
            yield from play(planners, self.make_env, self.spaces, todo, self.parallel, on_step)


def evaluate(
    jobs: Sequence[Job],
    *,
    episodes: int,
    max_episode_steps: int | None = None,
    parallel: int | None = None,
    change: str | None = None,
    in_run: bool = False,
    known: dict[Path, Episodes] | None = None,
) -> None:
    """Plays jobs that share a task and a program.

    Finished episodes wait in the cache, or with `in_run` in the run folder, so that a stopped
    evaluation resumes. Calls that pass the same `known` share the base policy's episodes; none are
    shared through a file, because the simulator may have changed since it was written.
    """
    check_counts(episodes=episodes, parallel=parallel, max_episode_steps=max_episode_steps)
    run, control, known = jobs[0].run, jobs[0].control, {} if known is None else known
    devices = max(jax.local_device_count() // len(jobs), 1)
    fitting = min(default_parallel(run, each) for each in (control, jobs[0].paper) if each)
    parallel = min(parallel or devices * fitting, episodes)

    def make_env() -> gymnasium.Env:
        return conditions.make_env(run, control, change, max_episode_steps=max_episode_steps)

    with make_env() as env:
        environment, code = _environment(run, env, change), simulator_digest(env)
    simulator = _Simulator(make_env, run.spaces, parallel, environment.max_episode_steps)
    headings = [heading_of(job, environment, episodes, parallel) for job in jobs]
    bases: dict[Path, _Entrant] = {}
    pairs: list[tuple[_Entrant, _Entrant]] = []
    papers: list[_Entrant | None] = []
    for job, heading in zip(jobs, headings, strict=True):
        folder = job.run.path / "episodes" if in_run else cache_dir() / "evaluations"
        first, second = (folder / journal_name(x, heading, code) for x in ("base", "adapted"))
        planners, seeds = bind(job.run, job.control), heading.episode_seeds
        adapted = base = _Entrant(planners.adapted, Episodes(second, seeds), job.on_episode)
        if not control.keeps_base:  # else both are the same policy, which is played once
            base = _Entrant(planners.base, known.get(first) or Episodes(first, seeds))
        pairs.append((bases.setdefault(base.episodes.path, base), adapted))
        paper = None
        if job.paper:
            own = heading_of(paper_job(job), environment, episodes, parallel)
            third = Episodes(folder / journal_name("paper", own, code), seeds)
            paper = _Entrant(bind(job.run, job.paper).adapted, third)
        papers.append(paper)

    unchecked = [entrant for path, entrant in bases.items() if path not in known]
    if unchecked and not simulator.is_unchanged(unchecked):
        for entrant in unchecked:
            entrant.episodes.clear()
    for (base, adapted), paper in zip(pairs, papers, strict=True):
        # Only a base episode stored beside them vouches for the simulator of adapted ones.
        if not base.episodes.path.exists():
            for entrant in filter(None, (adapted, paper)):
                entrant.episodes.clear()
        if base.episodes.path in known:
            base.episodes.save()
    simulator.finish("base", list(bases.values()))
    simulator.finish("adapted", [adapted for _, adapted in pairs])
    simulator.finish("Algorithm 1", [entrant for entrant in papers if entrant])

    for job, heading, (base, adapted), paper in zip(jobs, headings, pairs, papers, strict=True):
        result = _result(run, heading, base, adapted)
        if paper:
            own = heading_of(paper_job(job), environment, episodes, parallel)
            result = with_paper(result, _result(run, own, base, paper))
        job.on_result(result)
    if not control.keeps_base:
        known |= {path: entrant.episodes for path, entrant in bases.items()}
    for entrant in (*(adapted for _, adapted in pairs), *filter(None, papers), *bases.values()):
        remove(entrant.episodes.path)


def paper_job(job: Job) -> Job:
    """Returns the job of Algorithm 1 alone."""
    assert job.paper
    return dataclasses.replace(job, control=job.paper, paper=None)


def with_paper(result: Result, paper: Result) -> Result:
    """Returns the result with Algorithm 1's own, of the same episodes, under its `paper` keys."""
    weights = (result.training.weights or {}) | (paper.training.weights or {})
    return dataclasses.replace(
        result,
        training=dataclasses.replace(result.training, weights=weights),
        reach=result.reach and paper.reach and result.reach | {"paper": paper.reach["adapted"]},
        paper=paper.adapted,
        paper_gain=paper.gain,
        paper_settings=paper.settings,
    )


def _result(run: Run, heading: Heading, *entrants: _Entrant) -> Result:
    before, after = (_describe(run, entrant.episodes.in_order()) for entrant in entrants)
    unit: Unit = "returns" if before.scores is None else "scores"
    gain = Gain(**vars(paired_gain(before.values(unit), after.values(unit))), of=unit)
    return Result(**vars(heading), base=before, adapted=after, gain=gain)


def _environment(run: Run, env: gymnasium.Env, change: str | None) -> Environment:
    assert env.spec is not None
    limit = env.spec.max_episode_steps or 0
    require(limit > 0, f"{run.task.env_id} has no step limit. Add --max_episode_steps.")
    # They can be anything, infinities included.
    kwargs = json.loads(json.dumps(env.spec.kwargs, default=repr), parse_constant=str)
    return Environment(id=run.task.env_id, kwargs=kwargs, max_episode_steps=limit, change=change)


def heading_of(job: Job, environment: Environment, episodes: int, parallel: int) -> Heading:
    run, record, weights = job.run, job.run.record(), digests_for(job.run, job.control.choices)
    unread = optional_stages() - weights.keys()
    require_seed(job.seed)
    require_seed(job.seed + episodes - 1)
    return Heading(
        task=run.task.name,
        source=run.origin.source,
        dataset=DataRecord(**vars(run.origin), fingerprint=run.fingerprint),
        environment=environment,
        training=Training(
            agent_name=run.agent_name,
            preset=run.preset,
            seed=run.seed,
            settings={
                k: v for k, v in record.settings.items() if k.partition(".")[0] not in unread
            },
            policy=run.policy.digest if run.policy else None,
            weights=weights,
            action_bounds=(run.spaces.action_low, run.spaces.action_high),
            real_steps=run.lineage.real_steps if run.lineage else 0,
            best=best_in_training(run),
        ),
        settings=stored_settings(job.control)
        | limits_of(run, job.control)
        | {"parallel": parallel},
        trust=run.summary().trust.get(job.control.choices.sampler),
        versions=record.versions | hardware() | {"device": jax.local_devices()[0].device_kind},
        episode_seeds=list(range(job.seed, job.seed + episodes)),
        has_objective=run.objective is not None,
        logged=None if run.has_own_reward else run.summary().logged,
    )


def _describe(run: Run, episodes: list[Episode]) -> Played:
    returns = [episode.total_reward for episode in episodes]
    lengths = [episode.steps for episode in episodes]
    successes = [episode.success for episode in episodes if episode.success is not None]
    return Played(
        returns=returns,
        scores=run.scores(returns, [episode.success for episode in episodes]),
        lengths=lengths,
        successes=successes if len(successes) == len(episodes) else None,
        ms_per_step=1000 * sum(episode.seconds for episode in episodes) / sum(lengths),
        skipped_updates=sum(episode.skipped_updates for episode in episodes),
        broken=[each.broken for each in episodes if each.broken is not None] or None,
    )
