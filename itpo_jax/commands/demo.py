"""Generates Hopper data, trains on it, and plays the base policy against each controller.

itpo demo
itpo demo --seed=3 --run_dir=runs/demo-3

It ends with a film in which a motor fails half-way. It downloads nothing, and leaves an ordinary
run folder. The same command resumes.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from absl.flags import FlagValues

from itpo_jax import load_controller, load_dataset, train
from itpo_jax.commands._cli import Command
from itpo_jax.control.defaults import control_settings
from itpo_jax.core.settings import require_seed
from itpo_jax.envs.changes import Change, Changed
from itpo_jax.evaluation.compare import Job, evaluate
from itpo_jax.evaluation.journals import Episodes
from itpo_jax.evaluation.results import Result
from itpo_jax.reports.result import GUARDED, describe_result
from itpo_jax.reports.run import describe_run
from itpo_jax.run.record import Run, open_run
from itpo_jax.store.files import is_marked, require_replaceable

TASK, PRESET, EPISODES = "hopper-medium-replay", "small", 10
FILES = {"meanflow": "flowmpc.json", "diffusion": "diffmpc.json"}
FAULT, MOTORS = Change.parse("reversed:1@250"), ("hip", "knee", "ankle")

COMMAND = Command(__doc__)
COMMAND.flag("run_dir", str, "the run folder (default: runs/demo, or runs/demo-SEED)")
COMMAND.flag("seed", int, "the training seed", 0)


def _film(run: Run, path: Path) -> None:
    """Plays the base policy and the controller while a motor fails, and animates both."""
    from itpo_jax.reports.animation import animate, limbs

    films, infos = dict[str, np.ndarray](), list[Any]()
    for title, settings in {"Base policy": {"leash": 0}, GUARDED: {}}.items():
        controller, poses, infos = load_controller(run.path, **settings), [], []  # type: ignore[arg-type]
        with Changed(run.task.make(max_episode_steps=2 * FAULT.step), FAULT) as env:
            body: Any = env.unwrapped
            (observation, _), failed, cut = env.reset(seed=0), False, False
            while not (failed or cut):
                observation, _, failed, cut, _ = env.step(controller.act(observation))
                poses.append(limbs(body.model, body.data))
                infos.append(controller.info)
        films[title] = np.array(poses)
        print(
            f"{title}, with a failing motor: {len(poses)} of {2 * FAULT.step} steps",
            *infos[-1].findings,
            sep=". ",
        )
    gains = dict(zip(MOTORS, np.array([info.gains.diagonal() for info in infos]).T, strict=True))
    animate(films, gains, (FAULT.step, "the knee's motor reverses"), body.dt, path)


def _demo(args: FlagValues) -> None:
    # Here, so that --help does not wait for it.
    from itpo_jax.reports.plots import plot_results

    require_seed(args.seed)
    folder = args.run_dir or "runs/demo" + f"-{args.seed}" * bool(args.seed)
    data = load_dataset("generated", env=TASK)
    print(data.summary(), flush=True)
    run = open_run(train(data, folder, preset=PRESET, seed=args.seed))
    print(describe_run(run.path), flush=True)
    results: list[Result] = []
    base_episodes: dict[Path, Episodes] = {}
    for sampler, name in FILES.items():
        require_replaceable(run.path / name, Result.is_in, "run_dir")
        guarded, paper = (
            control_settings(run, {"sampler": sampler, "update": update})
            for update in ("guarded", "paper")
        )
        job = Job(run, guarded, 0, results.append, paper=paper)
        evaluate([job], episodes=EPISODES, known=base_episodes)
        results[-1].write(run.path / name)
        print(describe_result(results[-1]), flush=True)
    plot_results(results, run.path / "demo.png")
    print(f"Plot: {run.path / 'demo.png'}", flush=True)
    require_replaceable(film := run.path / "demo.gif", is_marked, "run_dir")
    _film(run, film)
    print(f"Film: {film}")


def main(argv: Sequence[str] | None = None) -> int:
    return COMMAND.run(_demo, argv)
