"""Measures what each agent and planner takes to train and to act, at its `small` size on Hopper."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from itpo_jax.agents import AGENTS
from itpo_jax.commands.benchmark.subjects import USUAL_STEP, Bench, actor
from itpo_jax.commands.benchmark.timing import interleave, per_call
from itpo_jax.core.recipe import DatasetFacts
from itpo_jax.core.settings import flatten
from itpo_jax.data.batches import as_batch
from itpo_jax.data.dataset import Dataset
from itpo_jax.data.generate.generated import ROWS
from itpo_jax.data.load import load_dataset
from itpo_jax.planning import LEARNED
from itpo_jax.run.presets import settings_for
from itpo_jax.run.record import Run
from itpo_jax.run.stages import checked_stages, stages_of, value_stages
from itpo_jax.training.loop import make_advance
from itpo_jax.training.members import member_of

_LATER = 5000  # an update's index, past SAC-RND's cheaper first ones

System = tuple[Run, dict[str, Any], list[str]]  # its controller's settings, and its stages


def _systems(bench: Bench) -> dict[str, System]:
    found: dict[str, System] = {}
    for agent in ["rebrac"] if bench.quick else AGENTS:
        run = bench.whole_run() if agent == "rebrac" else bench.agent_run(agent)
        own = [*stages_of(run)[agent].needs, agent]
        if run.acts_by:
            found[agent] = run, {}, own
            continue
        found[agent] = run, {"leash": 0.0}, own
        found[f"{agent}, adapted"] = run, USUAL_STEP, checked_stages(run, "meanflow")
        if agent == "tdmpc2":
            found["tdmpc2's planner"] = run, {"planner": agent}, own
    run = bench.whole_run()
    for name in [] if bench.quick else ["grad_mpc", "shooting", "mppi"]:
        found[name] = run, {"planner": name}, value_stages(run, "meanflow")
    return found | {name: (run, {"planner": name}, [name]) for name in LEARNED}


def _updates(run: Run, stage: str, data: Dataset, count: int) -> Callable[[], object]:
    rows = as_batch(data, run.settings.reward_scale, run.settings.reward_shift)
    member, learner = member_of(run, stage, data, rows), stages_of(run)[stage].learner()
    state = jax.jit(learner.init)(member.key, member.rows)
    return functools.partial(make_advance(learner), state, member.rows, member.key, _LATER, count)


def _steps(run: Run, stage: str) -> int:
    """Returns the preset's number of updates, which the timed run did not take."""
    settings = settings_for(
        "small", DatasetFacts(task=run.task.name, rows=ROWS), agent=run.agent_name
    )
    return int(flatten(settings)[f"{stage}.steps"])


def costs(bench: Bench) -> dict[str, Any]:
    """Returns the costs.

    Training is the sum over the stages of an update's time, times the updates.
    """
    systems, count = _systems(bench), bench.scaled(60)
    data = load_dataset("generated", env="hopper-medium-replay")

    def label(run: Run, stage: str) -> str:
        return f"{run.agent_name} {stage}" if stage == "value" else stage  # it runs the policy

    stages = {label(run, x): (run, x) for run, _, own in systems.values() for x in own}
    contenders = {name: _updates(*each, data, count) for name, each in stages.items()}
    contenders |= {
        f"act {name}": actor(run, count, **settings) for name, (run, settings, _) in systems.items()
    }
    times = {k: per_call(v, count) for k, v in interleave(contenders, bench.rounds).items()}
    return {
        "training": {
            name: sum(times[label(run, x)]["ms"] * _steps(run, x) for x in own)
            for name, (run, _, own) in systems.items()
        },
        "acting": {name: times[f"act {name}"] for name in systems},
    }
