"""Writes a run's controller to one file, which `itpo_jax.load_exported` opens.

itpo export --run_dir=runs/demo --out=controller.npz
itpo export --run_dir=runs/demo --out=controller.npz --act_first

For a run of a policy given in Python, call `itpo_jax.export(run_dir, out, policy=policy)`.
"""

from collections.abc import Sequence

import jax
from absl.flags import FlagValues

from itpo_jax.commands._cli import Command
from itpo_jax.control.exporting import export
from itpo_jax.control.settings import CONTROL
from itpo_jax.run.record import newest_finished
from itpo_jax.store.location import Location

COMMAND = Command(__doc__)
COMMAND.flag("run_dir", str, "the run folder (default: the newest finished run under runs/)")
COMMAND.flag("out", str, "the file to write (default: controller.npz in the run folder)")
COMMAND.settings(CONTROL, show_defaults=False)


def _export(args: FlagValues) -> None:
    folder = args.run_dir or newest_finished()
    path = export(folder, args.out or Location.of(folder) / "controller.npz", **COMMAND.given())
    print(f"Exported: {path} ({path.stat().st_size / 1e6:.1f} MB)")
    print(f"Load it with the JAX that wrote it: pip install jax=={jax.__version__}")


def main(argv: Sequence[str] | None = None) -> int:
    return COMMAND.run(_export, argv)
