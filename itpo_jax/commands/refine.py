"""Spends real episodes on a better controller, written as a new run. The same command resumes.

itpo refine --run_dir=runs/demo --into=runs/demo-refined --episodes=20
itpo refine --run_dir=A --into=B --dataset=logs/robot --first_dataset=first.csv

The flags for columns and rewards describe both logs, as they did the first in training.
"""

from collections.abc import Sequence

from absl.flags import FlagValues

from itpo_jax.commands import _data
from itpo_jax.commands._cli import Command
from itpo_jax.core.errors import require
from itpo_jax.reports.run import describe_refinement, describe_run
from itpo_jax.run.record import open_run
from itpo_jax.training.refine.refine import refine
from itpo_jax.training.refine.rows import first_of

COMMAND = Command(__doc__)
COMMAND.flag("run_dir", str, "the run to start from, which stays as it is")
COMMAND.flag("into", str, "the folder of the new run")
COMMAND.flag("episodes", int, "real episodes to play (default: 20, or none with --dataset)")
COMMAND.flag("dataset", str, "a log of new episodes, such as the folder that a controller keeps")
COMMAND.flag("first_dataset", str, "the log that the run was trained on, if that was a file")
COMMAND.flag("seed", int, "of the real episodes", 0)
COMMAND.flag("refits", int, "of the models and the value (default: 2, or 1 under 12 episodes)")
COMMAND.flag("choose", bool, "choose the controller by real episodes, not the safety check", True)
COMMAND.flag("max_episode_steps", int, "a cap on the episodes' length (default: the task's)")
_data.add_reading_flags(COMMAND)


def _refine(args: FlagValues) -> None:
    require(bool(args.run_dir and args.into), "Name both runs: --run_dir=OLD --into=NEW.")
    run = open_run(args.run_dir)
    env = run.task.name if run.task.env_id else None
    first = _data.read(args, args.first_dataset, env) if args.first_dataset else None
    data = None
    if args.dataset:
        bounds = run.spaces.action_low, run.spaces.action_high
        data = _data.read(args, args.dataset, env, bounds)
        if first is None and data.fingerprint() == first_of(run)[1]:
            first, data = data, None
    options = ("episodes", "seed", "refits", "choose", "max_episode_steps")
    given = {name: getattr(args, name) for name in options}
    path = refine(args.run_dir, args.into, data=data, first=first, **given)
    print(describe_refinement(path), describe_run(path), sep="\n")


def main(argv: Sequence[str] | None = None) -> int:
    return COMMAND.run(_refine, argv)
