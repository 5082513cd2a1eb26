"""Retargets runs to follow a speed, or to keep to a speed limit, and plays them.

python -m experiments.measurements.objectives RUN [RUN ...]

Each run is of a body's generated data, or of neorl2/SafetyHalfCheetah. The new one goes beside it.
"""

import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gymnasium
import jax.numpy as jnp
import numpy as np

import itpo_jax
from experiments.measurements import study
from experiments.measurements.study import Row, read
from experiments.measurements.tables import DEFAULT, UNCHECKED, by, mean, where
from itpo_jax.control.bound import bind
from itpo_jax.control.defaults import control_settings
from itpo_jax.core.files import cache_compilations
from itpo_jax.envs.neorl2 import SPEED_LIMIT
from itpo_jax.evaluation import compare
from itpo_jax.evaluation.episodes import play
from itpo_jax.evaluation.results import Result
from itpo_jax.reports.text import markdown
from itpo_jax.run.record import Run, open_run

CONTROLLERS: dict[str, dict[str, Any]] = {"GuardedMPC": {}, "Policy": {"policy_only": True}}
_EPISODES, _SETTLING = 4, 100  # the steps are also those over which a logged speed is averaged


class _Speedometer(gymnasium.Wrapper):
    def __init__(self, env: gymnasium.Env, column: int, speeds: list[list[float]]) -> None:
        super().__init__(env)
        self._column, self._own = column, list[float]()
        speeds.append(self._own)

    def step(self, action: Any) -> Any:
        outcome = self.env.step(action)
        self._own.append(outcome[0][self._column])
        return outcome


def _retargeted(run: Run, objective: itpo_jax.Objective) -> tuple[Run, Row]:
    clock = time.process_time()
    path = itpo_jax.retarget(run.path, f"{run.path}-objective", objective)
    row = {"task": run.task.name.removesuffix("-v2"), "seed": run.seed}
    row["seconds"] = time.process_time() - clock
    return open_run(path, objective=objective), row | study.provenance()


def speeds(parent: Run) -> Iterator[Row]:
    column = parent.spaces.observation_size // 2  # the first of the velocities
    logged = itpo_jax.load_dataset("generated", env=parent.task.name).observations[:, column]
    sustained = np.convolve(logged, np.ones(_SETTLING) / _SETTLING, "valid")
    low, high = np.quantile(sustained, [0.01, 0.99]).clip(0).tolist()
    objective = itpo_jax.Objective(
        reward=lambda s, a, next_s, goal: -jnp.square(next_s[column] - goal[0]),
        goal_bounds=([low], [high]),
    )
    run, common = _retargeted(parent, objective)
    goals = low + (high - low) * np.linspace(0.1, 0.9, 5)
    for name, settings in CONTROLLERS.items():
        for number, goal in enumerate(goals, 1):
            planner = bind(run, control_settings(run, settings | {"goal": goal})).adapted
            seen: list[list[float]] = []

            def make_env(seen: list[list[float]] = seen) -> gymnasium.Env:
                return _Speedometer(run.task.make(), column, seen)

            list(play([planner], make_env, run.spaces, [range(_EPISODES)], _EPISODES))
            yield common | {
                "controller": f"{name}, goal {number}",
                "goal": goal,
                "range": high - low,
                "speed": np.mean([np.mean(x[_SETTLING:] or x) for x in seen]),
                "episodes": _EPISODES,
                "survived": sum(len(x) == run.task.step_limit() for x in seen),
            }


def limited(parent: Run) -> Iterator[Row]:
    objective = itpo_jax.Objective(limits=lambda s, a, n: SPEED_LIMIT - (n[0] - s[0]) / 0.05)
    run, common = _retargeted(parent, objective)
    for name, verdict in ((DEFAULT, True), (UNCHECKED, False)):
        results: list[Result] = []
        job = compare.Job(run, control_settings(run, {"verdict": verdict}), 0, results.append)
        compare.evaluate([job], episodes=10)
        adapted = results[0].adapted
        yield common | {
            "controller": name,
            **study.scores(*results[0].pairs.T.tolist()),
            "broken": sum(adapted.broken or ()),
            "steps": sum(adapted.lengths),
        }


def speed_table() -> str:
    rows = []
    for task, own in by([x for x in read("objectives") if x["goal"]], "task").items():
        for name in CONTROLLERS:
            some = sorted(
                (x for x in own if x["controller"].startswith(name)), key=lambda x: x["goal"]
            )
            near = sum(abs(x["speed"] - x["goal"]) <= x["range"] / 10 for x in some)
            survived = (sum(x[key] for x in some) for key in ("survived", "episodes"))
            asked = ", ".join(f"{x['goal']:.1f} → {x['speed']:.1f}" for x in some)
            rows.append(
                [task.partition("-")[0], name, asked, f"{near} of 5", "{} of {}".format(*survived)]
            )
    header = ["Body", "Controller", "Speed asked → reached, m/s", "Within a tenth", "Survived"]
    longest = max(x["seconds"] for x in read("objectives"))
    return f"{markdown(header, rows)}\n\n`retarget` took up to {longest:.0f} core-seconds."


def limit_text() -> str:
    rows = where(read("objectives"), task="neorl2/SafetyHalfCheetah")
    checked, unchecked = (mean(where(rows, controller=name)) for name in (DEFAULT, UNCHECKED))
    return (
        f"Told its speed limit, SafetyHalfCheetah goes from {mean(rows, 'base'):.1f} to "
        f"{checked:.1f}, and to {unchecked:.1f} with `--noverdict`. The two break the limit on "
        f"{sum(x['broken'] for x in rows)} of {sum(x['steps'] for x in rows):,} steps."
    )


if __name__ == "__main__":
    cache_compilations()
    for each in map(open_run, map(Path, sys.argv[1:])):
        study.update("objectives", list(speeds(each) if each.task.body else limited(each)))
