"""Measures what real episodes add to one run, on fresh episodes. The same command resumes.

python -m experiments.measurements.refined RUN DATASET           # 20 episodes
python -m experiments.measurements.refined RUN DATASET ways      # also fewer, and other uses
python -m experiments.measurements.refined RUN DATASET weakened  # or `heavier`: a changed world

DATASET is the run's first log, or `generated`. The refined runs go to runs/refined/, and the scores
to experiments/results/refined.csv.
"""

import dataclasses
import functools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

import itpo_jax
from experiments.measurements import study, tables
from experiments.measurements.record import data_kind
from itpo_jax.control.bound import bind
from itpo_jax.control.defaults import control_settings
from itpo_jax.evaluation.episodes import play
from itpo_jax.run.record import Run, open_run, start_or_resume
from itpo_jax.run.refinement import NAME, Refinement
from itpo_jax.run.weights import agent_weights
from itpo_jax.training.options import Options, new_run
from itpo_jax.training.refine import rows
from itpo_jax.training.train import train_stages

EPISODES = 10
WAYS: dict[str, dict[str, Any]] = {
    **{f"{count} episodes": {"episodes": count} for count in (5, 10, 20)},
    "choosing alone": {"episodes": 20, "refits": 0},
    "refitting alone": {"episodes": 20, "choose": False},
}


def changed(run: Run, change: str | None) -> gymnasium.Env:
    """`weakened` halves the second motor's gear, and `heavier` adds half to the torso."""
    env = run.task.make()
    model = env.get_wrapper_attr("model")
    if change == "weakened":
        model.actuator_gear[1] *= 0.5
    elif change == "heavier":
        model.body_mass[1] *= 1.5
        model.body_inertia[1] *= 1.5
    elif change:
        sys.exit(f"The change must be weakened or heavier; got {change}.")
    return env


def _played(run: Run, planner: Any, make_env: Callable[[], gymnasium.Env]) -> dict[str, Any]:
    seeds = range(1000 * run.seed, 1000 * run.seed + EPISODES)
    found = sorted(
        play([planner], make_env, run.spaces, [seeds], EPISODES), key=lambda x: x[1].seed
    )
    surprises = [x for *_, info in found if info.surprise is not None for x in info.surprise[1:]]
    return {
        "scores": run.task.scores([episode.total_reward for _, episode, _ in found]),
        "surprise": float(np.median(surprises)) if surprises else None,
    }


def main(folder: str, dataset: str, change: str | None = None) -> None:
    every_way, change = (True, None) if change == "ways" else (False, change)
    run, label = open_run(folder), f"{change or 'unchanged'}/{Path(folder).name}"
    out = f"runs/refined/{label}"
    first = itpo_jax.load_dataset(dataset, env=run.task.name)
    make_env, pair = functools.partial(changed, run, change), bind(run, control_settings(run, {}))

    def refine(name: str) -> Run:
        given = {"first": first, "make_env": make_env, **WAYS[name]}
        return open_run(itpo_jax.refine(folder, f"{out}/{name}", **given))

    def refined(name: str) -> dict[str, Any]:
        later = refine(name)
        spent = Refinement.read(later.path / NAME).episodes
        found = _played(later, bind(later, control_settings(later, {})).adapted, make_env)
        return found | {
            "radius": later.summary().trust["meanflow"].leash,
            "spent": float(np.mean(run.task.scores([each.total_reward for each in spent]) or [])),
        }

    def agent() -> dict[str, Any]:
        data = rows.merged(run, first, rows.since_first(refine("20 episodes")))
        options = Options(preset=run.preset, agent=run.agent_name, seed=run.seed)
        start_or_resume(later := new_run(data, f"{out}/agent", options))
        train_stages([later], data, [run.agent_name])
        weights = dataclasses.replace(agent_weights(later), critic=())
        return _played(run, dataclasses.replace(pair.base, weights=weights), make_env)

    measures: dict[str, Callable[[], dict[str, Any]]] = {
        "0 episodes": functools.partial(_played, run, pair.adapted, make_env),
        **{
            name: functools.partial(refined, name)
            for name in (WAYS if every_way else ["20 episodes"])
        },
        **({"the agent on the same rows": agent} if every_way else {}),
    }
    if change:
        measures["before the change"] = functools.partial(_played, run, pair.adapted, run.task.make)
    base = _played(run, pair.base, make_env)["scores"]
    key: study.Row = {"data": data_kind(run.origin.source, run.origin.name), "seed": run.seed}
    key["task"] = run.task.name.removesuffix("-v2")
    done = {
        row["controller"]: row
        for row in tables.where(study.existing("refined"), **key, change=change)
    }
    if any(abs(row["base"] - np.mean(base)) > 1e-3 for row in done.values()):
        # Another kind of processor trains other weights, and a run's rows must tell of one run.
        sys.exit(f"The table's rows of {label} are of other weights. Delete them to measure these.")
    for way, measure in measures.items():
        if (name := f"{change}, {way}" if change else way) not in done:
            found: study.Row = {"radius": control_settings(run, {}).radius} | measure()
            row = {**key, "agent": run.agent_name, "controller": name, "change": change}
            done[name] = row | study.scores(base, found.pop("scores")) | found | study.provenance()
            study.update("refined", [done[name]])
        print(f"{name}: {done[name]['adapted']:.1f}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
