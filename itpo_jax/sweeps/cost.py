"""Estimates the matmul FLOPs of trials, as if no episode ended early."""

from collections.abc import Sequence

from itpo_jax.agents import AGENTS
from itpo_jax.control import cost
from itpo_jax.control.paper import paper_settings
from itpo_jax.control.settings import DEFAULT_PLANNER, control_for
from itpo_jax.core.grouping import grouped
from itpo_jax.core.programs import shared
from itpo_jax.core.recipe import DatasetFacts
from itpo_jax.core.settings import Changes
from itpo_jax.planning import PLANNERS
from itpo_jax.run.settings import Settings
from itpo_jax.sweeps.trials import Trial
from itpo_jax.world.sampler import is_residual

_ROWS, _STEPS = 1_000_000, 1000  # of a dataset and of an episode, which are not loaded to see


def _task(trial: Trial) -> str:
    return f"{trial.env.removesuffix('-v2')}-v2"


def _settings(trial: Trial) -> Settings:
    facts = DatasetFacts(
        task=_task(trial), antmaze="antmaze" in trial.env, rows=_ROWS, return_range=1.0
    )
    key = "cost", trial.family, trial.paper_only
    return shared(key, lambda: trial.options().settings_for(facts))


def _action(trial: Trial, control: Changes) -> float:
    settings = _settings(trial)
    paper = paper_settings(_task(trial), trial.preset, updates=0, can_fail=False)  # η costs nothing
    planner = PLANNERS[str(control.get("planner", DEFAULT_PLANNER))]
    sized = planner.sized(trial.preset, DatasetFacts(task=_task(trial)))
    return cost.action_flops(
        settings, trial.agent, control_for(control, settings, {}, paper, sized)
    )


def trial_flops(trials: Sequence[Trial]) -> list[float]:
    """Returns each trial's evaluation. A tuned one counts as the mean of its candidates."""
    known: dict[object, float] = {}

    def action(trial: Trial) -> float:
        control = {key: value for key, value in trial.control.items() if key != "eta"}
        if (key := (trial.family, *control.items())) not in known:
            known[key] = _action(trial, control)
        return known[key]

    def evaluation(trial: Trial) -> float:
        played = trial.candidates or [trial]
        steps = trial.episodes * (trial.max_episode_steps or _STEPS)
        return steps * sum(map(action, played)) / len(played)

    return list(map(evaluation, trials))


def _training(trials: Sequence[Trial]) -> float:
    first, settings = trials[0], _settings(trials[0])
    if AGENTS[first.agent].acts_by:
        return cost.training_flops(settings, [first.agent])
    parts = {part for trial in trials for part in trial.parts} & settings.stages.keys()
    stages = {first.agent, "reward", *parts}
    if not first.paper_only:
        stages |= {"ensemble", "judge", "value"}
    if AGENTS[first.agent].imagines or any(is_residual(settings.stages[x]) for x in parts):
        stages.add("ensemble")
    return cost.training_flops(settings, sorted(stages))


def training_flops(trials: Sequence[Trial]) -> float:
    """Returns the training of the trials' runs, each counted once."""
    return sum(map(_training, grouped(trials, lambda trial: trial.run_name).values()))


def flops(trials: Sequence[Trial]) -> float:
    return training_flops(trials) + sum(trial_flops(trials))


def describe(trials: Sequence[Trial]) -> str:
    total = flops(trials)
    hours, core_hours = (total / rate / 3600 for rate in (cost.ACCELERATOR_RATE, cost.CORE_RATE))
    return (
        f"Estimated cost: {hours:,.1f} device-hours at {cost.ACCELERATOR_RATE / 1e12:g} TFLOP/s, "
        f"or {core_hours:,.1f} hours of a CPU core ({total:.1e} FLOP of matmuls)."
    )
