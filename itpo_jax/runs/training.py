"""Trains a run's parts, one stage after another."""

import dataclasses
import os
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from itpo_jax.data.dataset import Dataset
from itpo_jax.envs.tasks import Task
from itpo_jax.errors import require, require_choice
from itpo_jax.runs import folder, trust
from itpo_jax.runs.folder import Run
from itpo_jax.runs.presets import default_preset, settings_for
from itpo_jax.runs.stage import read_log, run_stage
from itpo_jax.storage import write_json
from itpo_jax.types import Batch
from itpo_jax.world import meanflow

_MOST_HELD_OUT = 5_000
_BLOCK = 25


def train(
    data: Dataset,
    run_dir: str | os.PathLike[str] | None = None,
    *,
    preset: str | None = None,
    agent: str = "rebrac",
    samplers: Sequence[str] = folder.SAMPLERS,
    steps: int | None = None,
    seed: int = 0,
    settings: dict[str, Any] | None = None,
) -> Path:
    """Trains whatever the run folder still lacks, and returns the folder.

    The keywords are the flags of `experiments.train`. `settings` changes single settings of the
    preset by their dotted names, as in `{"meanflow.tilt": 0.0}`.
    """
    preset = preset or default_preset()
    samplers = [samplers] if isinstance(samplers, str) else samplers
    check_options(preset, agent, samplers, steps, seed, settings)
    require(
        data.has_next.sum() >= 2,
        "The world model needs at least 2 rows with a known successor. Add 'next_observations'.",
    )
    run = Run(
        path=Path(run_dir or folder.default_path(data.task, data.origin, preset, seed)),
        task=data.task,
        spaces=data.spaces,
        origin=data.origin,
        fingerprint=data.fingerprint(),
        preset=preset,
        seed=seed,
        agent_name=agent,
        settings=settings_for(preset, data.task, len(data), steps=steps, changes=settings),
    )
    with folder.locked(run.path):
        folder.start_or_resume(run)
        _train_stages(run, data, samplers)
    return run.path


def check_options(
    preset: str,
    agent: str,
    samplers: Sequence[str],
    steps: int | None,
    seed: int,
    settings: dict[str, Any] | None,
) -> None:
    """Refuses what is wrong with any data."""
    settings_for(preset, Task(name=""), 1, steps=steps, changes=settings)
    require_choice("agent", agent, folder.AGENTS)
    require_seed(seed)
    for sampler in samplers or [""]:
        require_choice("sampler", sampler, folder.SAMPLERS)


def require_seed(seed: int) -> None:
    require(0 <= seed < 2**31, f"seed must be from 0 to {2**31 - 1}; got {seed}.")


def as_batch(data: Dataset, reward_scale: float) -> Batch:
    return Batch(
        observations=jnp.asarray(data.observations),
        actions=jnp.asarray(data.spaces.to_unit(data.actions)),
        rewards=jnp.asarray(reward_scale * data.rewards),
        next_observations=jnp.asarray(data.next_observations),
        next_actions=jnp.asarray(data.spaces.to_unit(data.next_actions)),
        continues=jnp.asarray(~data.terminals, jnp.float32),
    )


def held_out_rows(rows: int, share: float, seed: int) -> np.ndarray:
    """Whole blocks of rows, because a row's neighbours would give its answer away."""
    wanted = min(int(np.ceil(share * rows)), _MOST_HELD_OUT)
    block = int(np.clip(wanted // 10, 1, _BLOCK))
    blocks = np.arange(rows) // block
    return np.isin(
        blocks, np.random.default_rng(seed).permutation(blocks[-1] + 1)[: wanted // block]
    )


def _train_stages(run: Run, data: Dataset, samplers: Sequence[str]) -> None:
    rows = as_batch(data, run.settings.reward_scale)
    held = held_out_rows(len(data), run.settings.held_out, run.seed)

    def stage(name: str, rows: Batch, usable: np.ndarray | None = None) -> Any:
        # By name, so that a stage comes out the same whichever others are trained.
        key = jax.random.fold_in(jax.random.key(run.seed), zlib.crc32(name.encode()) >> 1)
        checked = None
        if usable is not None:
            rows, checked = (rows.take(jnp.flatnonzero(usable & side)) for side in (~held, held))
        return run_stage(run.path / name, run.learner(name), run.steps(name), key, rows, checked)

    agent = run.agent
    weights = agent.weights(stage(run.agent_name, rows))
    stage("reward", rows, np.ones(len(data), bool))
    if data.terminals.any() and run.task.healthy_range() is None:
        stage("survival", rows, np.ones(len(data), bool))
    if "diffusion" in samplers:
        stage("diffusion", rows, data.has_next)
    if "meanflow" in samplers:
        chosen = jax.lax.map(lambda s: agent.policy(weights, s), rows.observations, batch_size=4096)
        log_policy = meanflow.log_likelihood(run.settings.meanflow, rows.actions, chosen)
        stage("meanflow", dataclasses.replace(rows, log_policy=log_policy), data.has_next)

    _summarise(run, data, held)


def _summarise(run: Run, data: Dataset, held: np.ndarray) -> None:
    path = run.path / "summary.json"
    verdicts = run.summary()["trust"] if path.exists() else {}
    fresh = [name for name in folder.SAMPLERS if run.has(name) and name not in verdicts]
    for sampler in tqdm(fresh, "judging trust", disable=not fresh):
        verdicts[sampler] = dataclasses.asdict(trust.assess_run(run, sampler, data, held))
    stages = [name for name in (run.agent_name, "reward", "survival", *verdicts) if run.has(name)]
    last_rows = {name: read_log(run.path / name)[-1] for name in stages}
    write_json(path, {"format": folder.FORMAT, "stages": last_rows, "trust": verdicts})
