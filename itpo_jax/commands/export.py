"""Writes a run's controller for `itpo_jax.load_exported`, as C with a header, or as an ONNX graph.

itpo export --run_dir=runs/demo --out=controller.npz
itpo export --run_dir=runs/demo --out=controller.c --act_first
itpo export --run_dir=runs/demo --out=controller.onnx --policy_only

For a run of a policy given in Python, call `itpo_jax.export(run_dir, out, policy=policy)`.
"""

from collections.abc import Sequence

import jax
from absl.flags import FlagValues

from itpo_jax.commands._cli import Command
from itpo_jax.control.exporting import export
from itpo_jax.control.settings import CONTROL
from itpo_jax.core.errors import ItpoError
from itpo_jax.core.settings import numbers_in
from itpo_jax.run.objectives import from_file
from itpo_jax.run.record import newest_finished
from itpo_jax.store.location import Location

COMMAND = Command(__doc__)
COMMAND.flag("run_dir", str, "the run folder (default: the newest finished run under runs/)")
COMMAND.flag("out", str, "an .npz, .c or .onnx file (default: controller.npz in the run folder)")
COMMAND.flag("objective", str, "the Python file of the objective that the run was trained for")
COMMAND.flag("fallback", str, "the action, with commas, for an impossible or unknown observation")
COMMAND.settings(CONTROL, show_defaults=False)


def _export(args: FlagValues) -> None:
    folder = args.run_dir or newest_finished()
    try:
        fallback = numbers_in(args.fallback) if args.fallback else None
    except ValueError as error:
        raise ItpoError(f"--fallback takes numbers with commas; got {args.fallback}.") from error
    path = export(
        folder,
        args.out or Location.of(folder) / "controller.npz",
        objective=from_file(args.objective) if args.objective else None,
        fallback=fallback,
        **COMMAND.given(),
    )
    print(f"Exported: {path} ({path.stat().st_size / 1e6:.1f} MB)")
    if path.suffix.lower() == ".npz":
        print(f"Load it with the JAX that wrote it: pip install jax=={jax.__version__}")
    elif path.suffix.lower() == ".c":
        print(f"Its header is {path.with_suffix('.h')}. Compile with -O3 -march=native, and -lm.")


def main(argv: Sequence[str] | None = None) -> int:
    return COMMAND.run(_export, argv)
