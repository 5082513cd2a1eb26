"""Gives a trained run a new reward, limits or goals. It needs no log and no simulator.

itpo retarget --run_dir=runs/demo --into=runs/slow --objective=slow.py

The file sets `objective = itpo_jax.Objective(...)`. It is run as Python, and other commands need it
again, since a run stores no code. The same command resumes.
"""

from collections.abc import Sequence

from absl.flags import FlagValues

from itpo_jax.commands._cli import Command
from itpo_jax.core.errors import require
from itpo_jax.reports.run import describe_run
from itpo_jax.run.objectives import from_file
from itpo_jax.run.record import newest_finished
from itpo_jax.training.retarget import retarget

COMMAND = Command(__doc__)
COMMAND.flag("run_dir", str, "the run to start from (default: the newest finished run under runs/)")
COMMAND.flag("into", str, "the new run's folder")
COMMAND.flag("objective", str, "FILE.py, or FILE.py:NAME for another name than `objective`")


def _retarget(args: FlagValues) -> None:
    require(args.into and args.objective, "Name the new folder with --into, and --objective.")
    objective = from_file(args.objective)
    print(describe_run(retarget(args.run_dir or newest_finished(), args.into, objective)))


def main(argv: Sequence[str] | None = None) -> int:
    return COMMAND.run(_retarget, argv)
