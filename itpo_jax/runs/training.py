"""Trains a run's parts, one stage after another."""

import contextlib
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

from itpo_jax import remote
from itpo_jax.agents.own import Policy
from itpo_jax.data import actors
from itpo_jax.data.dataset import Dataset
from itpo_jax.envs.tasks import Task
from itpo_jax.errors import require, require_choice, warn
from itpo_jax.nets import matmul_precision
from itpo_jax.runs import folder, policies, trust
from itpo_jax.runs.folder import Run
from itpo_jax.runs.presets import AGENTS, default_preset, settings_for
from itpo_jax.runs.reuse import adopt, obstacle
from itpo_jax.runs.stage import Member, read_log, run_stage
from itpo_jax.runs.tracking import require_trackers, trackers
from itpo_jax.storage import write_json
from itpo_jax.types import Array, Batch
from itpo_jax.world import meanflow

_MOST_HELD_OUT = 5_000
_BLOCK = 25
Name = str | os.PathLike[str]


def train(
    data: Dataset,
    run_dir: Name | None = None,
    *,
    preset: str | None = None,
    agent: str = "rebrac",
    samplers: Sequence[str] = folder.SAMPLERS,
    steps: int | None = None,
    seed: int = 0,
    settings: dict[str, Any] | None = None,
    policy: Policy | Name | None = None,
    reuse: Sequence[Name] = (),
    log: Sequence[str] = (),
) -> Path:
    """Trains whatever the run folder still lacks, and returns the folder.

    The keywords are the flags of `experiments.train`. `settings` changes single settings of the
    preset by their dotted names, as in `{"meanflow.tilt": 0.0}`. `policy`, a `Policy` or an
    actor's file, takes the agent's place. `reuse` names runs whose matching stages are copied.
    """
    samplers, reuse, log = map(_listed, (samplers, reuse, log))
    preset = preset or default_preset()
    check_options(preset, agent, samplers, steps, seed, settings, policy, log)
    run = new_run(data, run_dir, preset, agent, steps, seed, settings, policy)
    donors = [folder.open_run(name) for name in reuse]
    for donor in donors:
        reasons = {stage: obstacle(run, donor, stage) for stage in _stages(run, data, samplers)}
        if donor.agent_name != run.agent_name:
            reasons.pop(run.agent_name, None)
        lines = "; ".join(f"{stage}: {why}" for stage, why in reasons.items() if why)
        name = remote.shown(donor.path)
        require(not all(reasons.values()), f"Nothing in {name} can be reused. {lines}.")
        if lines:
            warn(f"Not reused from {name}: {lines}.")
    train_together([run], data, samplers, donors, log)
    return run.path


def _listed(names: Any) -> list[Any]:
    return [names] if isinstance(names, str | os.PathLike) else list(names)


def check_options(
    preset: str,
    agent: str,
    samplers: Sequence[str],
    steps: int | None,
    seed: int,
    settings: dict[str, Any] | None,
    policy: Policy | Name | None = None,
    log: Sequence[str] = (),
) -> None:
    """Refuses what is wrong with any data."""
    require_choice("agent", agent, AGENTS)
    require(
        policy is None or agent == "rebrac",
        f"A policy of your own takes the agent's place. Leave out --agent={agent}.",
    )
    require(
        isinstance(policy, Policy | str | os.PathLike | None),
        "policy must be an itpo_jax.Policy(apply, params), or the path of an actor's file.",
    )
    chosen = "own" if policy else agent
    settings_for(preset, Task(name=""), 1, agent=chosen, steps=steps, changes=settings)
    require_seed(seed)
    require_trackers(log)
    for sampler in samplers or [""]:
        require_choice("sampler", sampler, folder.SAMPLERS)


def require_seed(seed: int) -> None:
    require(0 <= seed < 2**31, f"seed must be from 0 to {2**31 - 1}; got {seed}.")


def new_run(
    data: Dataset,
    run_dir: Name | None,
    preset: str,
    agent: str,
    steps: int | None,
    seed: int,
    changes: dict[str, Any] | None,
    policy: Policy | Name | None = None,
) -> Run:
    """The run that these options ask for. Nothing is written yet."""
    require(
        data.has_next.sum() >= 2,
        "The world model needs at least 2 rows with a known successor. Add 'next_observations'.",
    )
    agent = "own" if policy else agent
    spread = float(np.ptp(data.episode_returns))
    settings = settings_for(
        preset, data.task, len(data), agent=agent, steps=steps, changes=changes, return_range=spread
    )
    record, arrays = None, None
    if isinstance(policy, str | os.PathLike):
        arrays = actors.read_arrays(Path(policy))
        policy = policies.imported(arrays, data.spaces, settings.own.activation)
    if policy:
        record = policies.examine(policy, data, from_file=arrays is not None)
        require(
            not record.has_critic or (settings.reward_scale, settings.reward_shift) == (1, 0),
            "Your critic is in the data's own rewards. Leave out reward_scale and reward_shift.",
        )
    path = run_dir or folder.default_path(data.task, data.origin, agent, preset, seed)
    return Run(
        path=remote.locate(path),
        task=data.task,
        spaces=data.spaces,
        origin=data.origin,
        fingerprint=data.fingerprint(),
        preset=preset,
        seed=seed,
        agent_name=agent,
        settings=settings,
        policy=record,
        given=arrays or policy,
    )


def train_together(
    runs: Sequence[Run],
    data: Dataset,
    samplers: Sequence[str],
    donors: Sequence[Run] = (),
    log: Sequence[str] = (),
) -> None:
    """Runs that differ only in their seed, as one program."""
    first = runs[0]
    with contextlib.ExitStack() as stack:
        for run in runs:
            stack.enter_context(folder.locked(remote.pull(run.path)))
            folder.start_or_resume(run)
        on_row = stack.enter_context(trackers(log))
        rows = as_batch(data, first.settings.reward_scale, first.settings.reward_shift)
        with matmul_precision(first.settings.precision):
            for stage in _stages(first, data, samplers):
                for run in runs:
                    adopt(run, stage, donors)
                if not all(run.has(stage) for run in runs):
                    members = [_member(run, stage, data, rows) for run in runs]
                    run_stage(first.learner(stage), first.steps(stage), members, on_row)
            for run in runs:
                _summarise(run, data)


def as_batch(data: Dataset, reward_scale: float, reward_shift: float = 0.0) -> Batch:
    return Batch(
        observations=jnp.asarray(data.observations),
        actions=jnp.asarray(data.spaces.to_unit(data.actions)),
        rewards=jnp.asarray(reward_scale * data.rewards + reward_shift),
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


def _stages(run: Run, data: Dataset, samplers: Sequence[str]) -> list[str]:
    needed = {
        run.agent_name: run.trains_agent,
        "reward": True,
        "survival": data.terminals.any() and run.task.healthy_range() is None,
        **{name: name in samplers for name in folder.SAMPLERS},
    }
    return [stage for stage, wanted in needed.items() if wanted]


def _member(run: Run, stage: str, data: Dataset, rows: Batch) -> Member:
    # By name, so that a stage comes out the same whichever others are trained.
    key = jax.random.fold_in(jax.random.key(run.seed), zlib.crc32(stage.encode()) >> 1)
    if stage == run.agent_name:
        return Member(run.path / stage, key, rows)
    if stage == "meanflow":
        rows = dataclasses.replace(rows, log_policy=_log_policy(run, rows))
    usable = data.has_next | (stage not in folder.SAMPLERS)
    held = held_out_rows(len(data), run.settings.held_out, run.seed)
    rows = jax.device_get(rows)  # on a device, each new shape would be compiled for
    sides = (rows.take(np.flatnonzero(usable & side)) for side in (~held, held))
    return Member(run.path / stage, key, *sides)


def _log_policy(run: Run, rows: Batch) -> Array:
    agent, weights, config = run.agent, run.agent_weights(), run.settings.meanflow

    def one(row: Batch) -> Array:
        if agent.log_likelihood:
            return agent.log_likelihood(weights, row.observations, row.actions)
        return meanflow.log_likelihood(config, row.actions, agent.policy(weights, row.observations))

    found = jax.lax.map(one, rows, batch_size=4096)
    return meanflow.tempered(config, found) if agent.log_likelihood else found


def _summarise(run: Run, data: Dataset) -> None:
    path = run.path / "summary.json"
    held = held_out_rows(len(data), run.settings.held_out, run.seed)
    verdicts = run.summary()["trust"] if path.exists() else {}
    fresh = [name for name in folder.SAMPLERS if run.has(name) and name not in verdicts]
    for sampler in tqdm(fresh, "judging trust", disable=not fresh):
        verdicts[sampler] = dataclasses.asdict(trust.assess_run(run, sampler, data, held))
    stages = [name for name in (run.agent_name, "reward", "survival", *verdicts) if run.has(name)]
    last_rows = {name: read_log(run.path / name)[-1] for name in stages}
    write_json(path, {"format": folder.FORMAT, "stages": last_rows, "trust": verdicts})
