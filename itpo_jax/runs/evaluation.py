"""Plays the base and the adapted policy on the same seeds, and compares them."""

import dataclasses
import hashlib
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import gymnasium
import jax
import numpy as np
import scipy
from tqdm import tqdm

from itpo_jax.errors import require
from itpo_jax.planning.planner import Info
from itpo_jax.runs.control import players
from itpo_jax.runs.control_settings import ControlSettings
from itpo_jax.runs.episodes import Episode, play
from itpo_jax.runs.folder import Run, versions
from itpo_jax.runs.player import Player
from itpo_jax.runs.training import require_seed
from itpo_jax.storage import cache_dir, read_json, remove, write_json

FORMAT = 1  # of a result, and of an episode's diagnostics
# At once on one device, over all episodes. The paper's networks keep 0.3 MB for each at H=5, K=10.
_CPU_PARTICLES, ACCELERATOR_PARTICLES = 1024, 8192
_INTERVAL = "95%, over paired episodes"


def paired_gain(base: Sequence[float], adapted: Sequence[float]) -> dict[str, Any]:
    """The mean difference with Student's 95% interval. One pair has no interval."""
    differences = np.subtract(adapted, base)
    mean = float(differences.mean())
    if len(differences) < 2:
        return {"mean": mean, "low": None, "high": None}
    half = float(scipy.stats.t.ppf(0.975, len(differences) - 1) * scipy.stats.sem(differences))
    return {"mean": mean, "low": mean - half, "high": mean + half}


@dataclasses.dataclass(frozen=True)
class Job:
    run: Run
    control: ControlSettings
    seed: int  # the first episode's
    on_result: Callable[[dict[str, Any]], None]  # gets the result JSON
    on_episode: Callable[[Episode, Info], None] | None = None  # gets each adapted episode


def default_parallel(M: int) -> int:
    most = _CPU_PARTICLES if jax.default_backend() == "cpu" else ACCELERATOR_PARTICLES
    return int(np.clip(most // M, 1, 10))


def check_counts(**counts: int | None) -> None:
    for name, count in counts.items():
        require(count is None or count >= 1, f"{name} must be at least 1; got {count}.")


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
    parallel = min(parallel or default_parallel(jobs[0].control.M), episodes)

    def make_env() -> gymnasium.Env:
        return run.task.make(max_episode_steps=max_episode_steps)

    with make_env() as env:
        assert env.spec is not None
        limit, kwargs = env.spec.max_episode_steps or 0, env.spec.kwargs
        require(limit > 0, f"{run.task.env_id} has no step limit. Add --max_episode_steps.")
    environment = {"id": run.task.env_id, "kwargs": kwargs, "max_episode_steps": limit}
    results = [_heading(job, environment, episodes, parallel) for job in jobs]
    both = [players(job.run, job.control) for job in jobs]

    finished = []
    for name in ("base", "adapted"):
        paths = [
            (job.run.path / "episodes" if in_run else cache_dir() / "evaluations")
            / _journal_name(name, result, each[name])
            for job, result, each in zip(jobs, results, both, strict=True)
        ]
        owner = {path: index for index, path in enumerate(paths)}  # jobs can share a base policy
        done = {path: _read_journal(path) for path in owner}
        team = [both[i][name] for i in owner.values()]
        todo = [
            [None if seed in done[path] else seed for seed in results[i]["episode_seeds"]]
            for path, i in owner.items()
        ]
        total = limit * sum(episodes - len(each) for each in done.values())
        with tqdm(desc=name, total=total, unit="step", disable=not total) as bar:
            for who, episode, info in play(team, make_env, run.spaces, todo, parallel, bar.update):
                bar.update(limit - episode.steps)
                path = list(owner)[who]
                if name == "adapted" and (on_episode := jobs[owner[path]].on_episode):
                    on_episode(episode, info)
                done[path][episode.seed] = episode
                played = [dataclasses.asdict(each) for each in done[path].values()]
                write_json(path, {"format": FORMAT, "episodes": played})
        for path, result in zip(paths, results, strict=True):
            result[name] = _describe(run, [done[path][seed] for seed in result["episode_seeds"]])
        if name == "adapted" or not in_run:
            finished += paths

    unit = "returns" if run.task.reference_returns is None else "scores"
    for job, result in zip(jobs, results, strict=True):
        if job.control.holds:  # the same policy; another batch's rounding must not pass for a gain
            result["adapted"] = result["base"] | {"ms_per_step": result["adapted"]["ms_per_step"]}
        gain = paired_gain(result["base"][unit], result["adapted"][unit])
        job.on_result(result | {"gain": gain | {"of": unit, "interval": _INTERVAL}})
    for journal in finished:
        remove(journal)


def _heading(job: Job, environment: dict[str, Any], episodes: int, parallel: int) -> dict[str, Any]:
    run = job.run
    require_seed(job.seed)
    require_seed(job.seed + episodes - 1)
    result = {
        "format": FORMAT,
        "task": run.task.name,
        "source": run.origin.source,
        "dataset": dataclasses.asdict(run.origin) | {"fingerprint": run.fingerprint},
        "environment": environment,
        "training": {k: run.record()[k] for k in ("agent_name", "preset", "seed", "settings")},
        "settings": dataclasses.asdict(job.control) | {"parallel": parallel},
        "trust": run.summary()["trust"][job.control.sampler],
        "versions": versions() | {"device": jax.local_devices()[0].device_kind},
        "episode_seeds": list(range(job.seed, job.seed + episodes)),
    }
    # An environment's kwargs can be anything, infinities included.
    return dict(json.loads(json.dumps(result, default=repr), parse_constant=str))


def _journal_name(name: str, result: dict[str, Any], player: Player) -> str:
    """Names all that decides the episodes, the weights included."""
    asked = [result[key] for key in ("environment", "training", "versions", "episode_seeds")]
    asked += [player.precision, result["settings"] if name == "adapted" else None]
    digest = hashlib.sha256(json.dumps(asked).encode())
    for leaf in jax.tree.leaves(player.weights):
        digest.update(np.asarray(leaf).tobytes())
    return f"{name}-{digest.hexdigest()[:24]}.json"


def _read_journal(path: Path) -> dict[int, Episode]:
    stored = read_json(path, version=FORMAT)["episodes"] if path.exists() else []
    return {each["seed"]: Episode(**each) for each in stored}


def _describe(run: Run, episodes: list[Episode]) -> dict[str, Any]:
    returns = [episode.total_reward for episode in episodes]
    lengths = [episode.steps for episode in episodes]
    successes = [episode.success for episode in episodes]
    return {
        "returns": returns,
        "scores": run.task.scores(returns),
        "lengths": lengths,
        "successes": None if None in successes else successes,
        "ms_per_step": 1000 * sum(episode.seconds for episode in episodes) / sum(lengths),
        "skipped_updates": sum(episode.skipped_updates for episode in episodes),
    }


def diagnostics_record(task: str, seed: int, info: Info) -> dict[str, Any]:
    """An episode's diagnostics as JSON: one list per field, null where not finite."""
    steps = {
        field.name: [float(x) if np.isfinite(x) else None for x in getattr(info, field.name)]
        for field in dataclasses.fields(info)
    }
    return {"format": FORMAT, "task": task, "episode_seed": seed, "diagnostics": steps}
