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
from itpo_jax.runs.control import ControlSettings, players
from itpo_jax.runs.episodes import Episode, play
from itpo_jax.runs.folder import Run, versions
from itpo_jax.runs.player import Player
from itpo_jax.runs.training import require_seed
from itpo_jax.storage import cache_dir, read_json, write_json

FORMAT = 1  # of a result, and of an episode's diagnostics
_MOST_PARTICLES_AT_ONCE = 1024  # over all episodes; memory grows with it


def paired_gain(base: Sequence[float], adapted: Sequence[float]) -> dict[str, Any]:
    """The mean difference with Student's 95% interval. One pair has no interval."""
    differences = np.subtract(adapted, base)
    mean = float(differences.mean())
    if len(differences) < 2:
        return {"mean": mean, "low": None, "high": None}
    half = float(scipy.stats.t.ppf(0.975, len(differences) - 1) * scipy.stats.sem(differences))
    return {"mean": mean, "low": mean - half, "high": mean + half}


def evaluate(
    run: Run,
    control: ControlSettings,
    *,
    episodes: int,
    seed: int,
    max_episode_steps: int | None = None,
    parallel: int | None = None,
    on_episode: Callable[[Episode, Info], None] | None = None,
    base: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """The result JSON.

    `on_episode` gets each adapted episode's diagnostics. `base` is that part of an earlier result
    for the same policy and episodes, which then need not be played again.
    """
    counts = {"episodes": episodes, "parallel": parallel, "max_episode_steps": max_episode_steps}
    for name, count in counts.items():
        require(count is None or count >= 1, f"{name} must be at least 1; got {count}.")
    parallel = parallel or int(np.clip(_MOST_PARTICLES_AT_ONCE // control.M, 1, 10))
    require_seed(seed)
    require_seed(seed + episodes - 1)
    seeds = list(range(seed, seed + episodes))

    def make_env() -> gymnasium.Env:
        return run.task.make(max_episode_steps=max_episode_steps)

    with make_env() as env:
        assert env.spec is not None
        limit, kwargs = env.spec.max_episode_steps or 0, env.spec.kwargs
        require(limit > 0, f"{run.task.env_id} has no step limit. Add --max_episode_steps.")
    result = {
        "format": FORMAT,
        "task": run.task.name,
        "source": run.origin.source,
        "dataset": dataclasses.asdict(run.origin) | {"fingerprint": run.fingerprint},
        "environment": {"id": run.task.env_id, "kwargs": kwargs, "max_episode_steps": limit},
        "training": {k: run.record()[k] for k in ("agent_name", "preset", "seed", "settings")},
        "settings": dataclasses.asdict(control) | {"parallel": min(parallel, episodes)},
        "trust": run.summary()["trust"][control.sampler],
        "versions": versions() | {"device": jax.devices()[0].device_kind},
        "episode_seeds": seeds,
    }
    # An environment's kwargs can be anything, infinities included.
    result = json.loads(json.dumps(result, default=repr), parse_constant=str)

    journals = []
    for name, player in players(run, control).items():
        if base and name == "base":
            result[name] = base
            continue
        journals.append(_journal_path(name, result, player))
        done = _read_journal(journals[-1])
        todo = [None if each in done else each for each in seeds]
        with tqdm(desc=name, total=(episodes - len(done)) * limit, unit="step") as bar:
            for _, episode, info in play(
                [player], make_env, run.spaces, [todo], parallel, bar.update
            ):
                bar.update(limit - episode.steps)
                if on_episode and name == "adapted":
                    on_episode(episode, info)
                done[episode.seed] = episode
                played = [dataclasses.asdict(each) for each in done.values()]
                write_json(journals[-1], {"format": FORMAT, "episodes": played})
        result[name] = _describe(run, [done[each] for each in seeds])
    for journal in journals:
        journal.unlink(missing_ok=True)

    unit = "returns" if run.task.reference_returns is None else "scores"
    gain = paired_gain(result["base"][unit], result["adapted"][unit])
    return result | {"gain": gain | {"of": unit, "interval": "95%, over paired episodes"}}


def _journal_path(name: str, result: dict[str, Any], player: Player) -> Path:
    """Where finished episodes wait, so that the same evaluation can resume after a stop."""
    asked = {key: value for key, value in result.items() if key != "base"}
    digest = hashlib.sha256(json.dumps([name, asked]).encode())
    for leaf in jax.tree.leaves(player.weights):
        digest.update(np.asarray(leaf).tobytes())
    return cache_dir() / "evaluations" / f"{digest.hexdigest()[:24]}.json"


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


def controller_name(result: dict[str, Any]) -> str:
    settings = result["settings"]
    method = {"meanflow": "FlowMPC", "diffusion": "DiffMPC"}[settings["sampler"]]
    return f"{method} ({settings['update']})"


def describe_result(result: dict[str, Any]) -> str:
    """A short table."""
    gain = result["gain"]
    lines = []
    for key, label in {
        "base": result["training"]["agent_name"],
        "adapted": controller_name(result),
    }.items():
        played = result[key]
        columns = {
            "score": played["scores"],
            "return": played["returns"],
            "success": played["successes"],
        }
        means = {name: np.mean(values) for name, values in columns.items() if values is not None}
        means["ms/step"] = played["ms_per_step"]
        lines.append(f"{label:<20}" + "".join(f"{value:>10.2f}" for value in means.values()))
    lines.insert(0, " " * 20 + "".join(f"{name:>10}" for name in means))
    spread = "one episode gives no interval"
    if gain["low"] is not None:
        count = len(result["episode_seeds"])
        spread = (
            f"95% interval over {count} paired episodes: {gain['low']:+.2f} to {gain['high']:+.2f}"
        )
    lines.append(f"Gain in {gain['of'][:-1]}: {gain['mean']:+.2f} ({spread})")
    if skipped := result["adapted"]["skipped_updates"]:
        lines.append(f"{skipped:,} updates were skipped because they were not finite.")
    return "\n".join(lines)
