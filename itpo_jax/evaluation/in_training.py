"""Plays an agent in its environment while it trains."""

from typing import Any

import numpy as np

from itpo_jax.control.bound import bind
from itpo_jax.control.model import AgentAlone
from itpo_jax.control.settings import DEFAULT_PLANNER, DEFAULT_SAMPLER, control_for
from itpo_jax.core.recipe import DatasetFacts
from itpo_jax.evaluation.episodes import play
from itpo_jax.evaluation.results import BestInTraining
from itpo_jax.planning import PLANNERS
from itpo_jax.run.record import Run
from itpo_jax.store.metrics import read_metrics

FIRST_SEED = 2_100_000_000  # beyond those of every sweep
_RETURN, _SCORE = "evaluation_return", "evaluation_score"


def _own_planner(run: Run) -> str | None:
    return next((name for name, spec in PLANNERS.items() if spec.agent == run.agent_name), None)


def evaluated(run: Run, state: Any) -> dict[str, float]:
    """Returns the means of the agent in this state, which acts by its own planner if it has one."""
    own = _own_planner(run)
    asked = {"sampler": DEFAULT_SAMPLER, "planner": own or DEFAULT_PLANNER}
    sized = PLANNERS[asked["planner"]].sized(run.preset, DatasetFacts(task=run.task.name))
    control = control_for(asked, run.settings, {"critic": True}, sized=sized)
    pair = bind(run, control, AgentAlone.of(run.agent.weights(state)))
    seeds = range(FIRST_SEED, FIRST_SEED + run.settings.evaluation_episodes)
    played = play([pair.adapted if own else pair.base], run.task.make, run.spaces, [seeds], 10)
    episodes = [episode for _, episode, _ in played]
    returns = [episode.total_reward for episode in episodes]
    scores = run.task.scores(returns, [episode.success for episode in episodes])
    return {_RETURN: float(np.mean(returns))} | ({_SCORE: float(np.mean(scores))} if scores else {})


def best_in_training(run: Run) -> BestInTraining | None:
    """Returns the best of those evaluations, if the run has made any."""
    rows = [row for row in read_metrics(run.path / run.agent_name) if _RETURN in row]
    if not rows:
        return None
    best = max(rows, key=lambda row: row.get(_SCORE, row[_RETURN]))
    return BestInTraining(
        planner=_own_planner(run),
        step=int(best["step"]),
        mean_return=best[_RETURN],
        score=best.get(_SCORE),
    )
