"""Trains a run's stages, and then makes the safety check of each sampler."""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from itpo_jax.agents.own import Policy
from itpo_jax.core.devices import memory_advice
from itpo_jax.core.errors import ItpoError, require, warn
from itpo_jax.core.nets import matmul_precision
from itpo_jax.core.objective import Objective
from itpo_jax.core.settings import Changes
from itpo_jax.core.types import Name
from itpo_jax.data.batches import as_batch, held_out_rows
from itpo_jax.data.dataset import Dataset
from itpo_jax.evaluation.model_error import many_step_errors
from itpo_jax.evaluation.safety import check_in_model, evidence_of, for_samplers
from itpo_jax.run import progress
from itpo_jax.run.pid import PID
from itpo_jax.run.presets import default_preset
from itpo_jax.run.record import Run, open_run, start_or_resume
from itpo_jax.run.refinement import NAME, Refinement
from itpo_jax.run.stages import stages_of, wanted_stages
from itpo_jax.run.summary import Logged, SafetyCheck, Summary
from itpo_jax.store.folders import claimed
from itpo_jax.store.metrics import Row, read_metrics
from itpo_jax.training.driver import OnRow, run_stage
from itpo_jax.training.matching import as_trained
from itpo_jax.training.members import member_of
from itpo_jax.training.options import Options, kept_settings, new_run
from itpo_jax.training.overlap import Job, Stop, overlap
from itpo_jax.training.reuse import adopt, obstacle
from itpo_jax.training.tracking import trackers
from itpo_jax.world import DEFAULT_SAMPLERS, SAMPLERS

_LESS_MEMORY = "Lower a stage's batch_size or width, or in a sweep, --together."


def train(
    data: Dataset,
    run_dir: Name | None = None,
    *,
    preset: str | None = None,
    agent: str = "rebrac",
    samplers: Sequence[str] = DEFAULT_SAMPLERS,
    planners: Sequence[str] = (),
    steps: int | None = None,
    seed: int = 0,
    settings: Changes | None = None,
    policy: Policy | PID | Name | None = None,
    reuse: Sequence[Name] = (),
    log: Sequence[str] = (),
    update: str = "guarded",
    objective: Objective | None = None,
) -> Path:
    """Trains whatever the run folder still lacks, and returns the folder.

    Args:
      data: from `load_dataset`.
      run_dir: a folder or URL. Default: under `runs/`, named for the task and the seed.
      preset: `paper`, `mid`, `small` or `smoke`. Default: `small` on a CPU, else `paper`.
      agent: the base agent.
      samplers: the transition models to train.
      planners: those whose own models to train too: `mbop`, `dmpc`, `tt`, `diffuser`.
      steps: updates for every stage, in place of the preset's.
      seed: of all training.
      settings: single settings by their dotted names, as in `{"meanflow.tilt": 0.0}`.
      policy: a `Policy`, a `PID` or an actor's file, in the agent's place.
      reuse: runs from which to copy each stage that would come out the same.
      log: where metrics also go: `tensorboard`, `wandb`.
      update: `paper` trains only what Algorithm 1 reads, and makes no safety check.
      objective: a reward, limits and goals, for the controller to pursue.
    """
    options = Options(
        preset=preset or default_preset(),
        agent=agent,
        samplers=_listed(samplers),
        planners=_listed(planners),
        steps=steps,
        seed=seed,
        settings=settings,
        policy=policy,
        log=_listed(log),
        update=update,
        objective=objective,
    )
    run = new_run(data, run_dir, options)
    data = as_trained(data, run)
    run.path.forget()
    _try_environment(run)
    donors = [open_run(name) for name in _listed(reuse)]
    if kept := kept_settings(run, data, options):
        warn(f"The run in {run.path} goes on with its stored settings: {', '.join(kept)}.")
    stages = wanted_stages(run, options.parts, options.paper_only)
    for donor in donors:
        _explain_reuse(run, donor, stages)
    train_together([run], data, options.parts, donors, options.log, options.paper_only)
    return run.path


def _listed(names: Any) -> list[Any]:
    return [names] if isinstance(names, str | os.PathLike) else list(names)


def _try_environment(run: Run) -> None:
    """Builds the environment once, so that a user hears of a fault in it before the training."""
    if run.task.env_spec is not None:
        try:
            run.task.make().close()
        except ItpoError as error:
            warn(f"{error} Training goes on, but evaluation will fail until this is mended.")


def _explain_reuse(run: Run, donor: Run, stages: Sequence[str]) -> None:
    reasons = {name: obstacle(run, donor, name) for name in stages if name in stages_of(donor)}
    lines = "; ".join(f"{stage}: {why}" for stage, why in reasons.items() if why)
    require(not all(reasons.values()), f"Nothing in {donor.path} can be reused. {lines}.")
    if lines:
        warn(f"Not reused from {donor.path}: {lines}.")


def train_together(
    runs: Sequence[Run],
    data: Dataset,
    parts: Sequence[str],
    donors: Sequence[Run] = (),
    log: Sequence[str] = (),
    paper_only: bool = False,
) -> None:
    """Trains runs that differ only in their seed as one program.

    `parts` are samplers and planners.
    """
    with contextlib.ExitStack() as stack:
        for run in runs:
            stack.enter_context(claimed(run.path, "run.json"))
            start_or_resume(run)
            progress.require_undamaged(run)
        stages = wanted_stages(runs[0], parts, paper_only)
        train_stages(runs, data, stages, donors, stack.enter_context(trackers(log)))
        for run in runs:
            summarise(run, data, paper_only)


@contextlib.contextmanager
def computing(run: Run, stage: str | None = None) -> Iterator[None]:
    """Sets a stage's matmul precision, which JAX keeps for each thread."""
    # A policy acts in float32, and must not have been trained in a TPU's bfloat16.
    exact = stage == run.agent_name and jax.default_backend() == "tpu"
    with (
        matmul_precision("highest" if exact else run.settings.precision),
        memory_advice(_LESS_MEMORY),
    ):
        yield


def train_stages(
    runs: Sequence[Run],
    data: Dataset,
    names: Sequence[str],
    donors: Sequence[Run] = (),
    on_row: OnRow = lambda folder, row: None,
) -> None:
    first, lock = runs[0], threading.Lock()
    rows = as_batch(data, first.settings.reward_scale, first.settings.reward_shift)
    stages = stages_of(first)

    def tell(folder: Path, row: Row) -> None:
        with lock:
            on_row(folder, row)

    def work(name: str, stop: Stop) -> None:
        with lock:
            for run in runs:
                if not progress.is_trained(run, name):
                    progress.begin(run, name)
                    adopt(run, name, donors)
        if not all(run.has(name) for run in runs):
            with computing(first, name):
                members = [member_of(run, name, data, rows) for run in runs]
                run_stage(stages[name].learner(), first.steps(name), members, tell, len(data), stop)

    # The value takes longest, so it and what it needs go first.
    urgent = {"value", *stages["value"].needs}
    ordered = sorted(names, key=lambda name: name not in urgent)
    overlap({name: Job(functools.partial(work, name), stages[name].needs) for name in ordered})


def summarise(run: Run, data: Dataset, paper_only: bool = False) -> None:
    """Writes the summary, with a current safety check of each sampler unless `paper_only`."""
    held = held_out_rows(len(data), run.settings.held_out, run.seed)
    checks, errors = progress.current_checks(run), dict[str, float]()
    current = {name for name, check in checks.items() if not check.is_outdated}
    fresh = [
        name for name in SAMPLERS if name not in current and progress.can_be_checked(run, name)
    ]
    fresh = [] if paper_only else fresh
    found: dict[str, SafetyCheck] = {}
    evidence = run.summary().evidence if (run.path / "summary.json").exists() else None

    def check(stop: Stop) -> None:
        nonlocal evidence
        if fresh:
            with computing(run):
                evidence = evidence_of(run, data, held)
                found.update(for_samplers(check_in_model(run, evidence), run, fresh))
        bar.update()

    def measure(stop: Stop) -> None:
        if run.has("ensemble"):
            with computing(run):
                errors.update(many_step_errors(run, data, held))

    with tqdm(desc="safety check", total=1, disable=not fresh) as bar:
        overlap({"check": Job(check), "errors": Job(measure)})
    trained = [name for name in stages_of(run) if progress.is_trained(run, name)]
    Summary(
        stages={name: row for name in trained for row in read_metrics(run.path / name)[-1:]},
        trust=checks | {name: found[name] for name in fresh},
        longest_episode=int(np.diff(np.flatnonzero(data.episode_ends()), prepend=-1).max()),
        errors=errors,
        evidence=evidence,
        logged=_logged(data),
        base_returns=_base_returns(run),
        paper_only=[
            name
            for name in SAMPLERS
            if name not in {*checks, *fresh} and progress.can_run_algorithm_1(run, name)
        ],
    ).write(run.path / "summary.json")


def _logged(data: Dataset) -> Logged:
    returns = data.episode_returns
    return Logged(float(returns.mean()), len(returns), data.rows_read / len(returns))


def _base_returns(run: Run) -> list[float]:
    """Returns the base policy's returns in real episodes, which training cannot find again."""
    if (run.path / "summary.json").exists():
        return run.summary().base_returns
    played = Refinement.read(run.path / NAME).episodes if (run.path / NAME).exists() else []
    return [each.total_reward for each in played if not each.leash]
