"""Draws result JSONs as base against adapted, or one episode's saved diagnostics.

itpo plot --out=gain.png flowmpc.json diffmpc.json
"""

from collections.abc import Sequence

from absl.flags import FlagValues

from itpo_jax.commands._cli import Command
from itpo_jax.core.errors import require
from itpo_jax.evaluation.results import Diagnostics, Result, read_any
from itpo_jax.store.location import Location

COMMAND = Command(__doc__, takes_files=True)
COMMAND.flag("out", str, "the image to write: .png, .svg or .pdf", "plot.png")


def _plot(args: FlagValues) -> None:
    # Here, so that --help does not wait for it.
    from itpo_jax.reports import plots

    records = [read_any(Location.of(name).fetch()) for name in COMMAND.files]
    if len(records) == 1 and isinstance(records[0], Diagnostics):
        plots.plot_diagnostics(records[0], Location.of(args.out))
    else:
        results = [each for each in records if isinstance(each, Result)]
        require(
            0 < len(results) == len(records),
            "Name result files of itpo eval, or one of its diagnostics files.",
        )
        plots.plot_results(results, Location.of(args.out))
    print(f"Plot: {args.out}")


def main(argv: Sequence[str] | None = None) -> int:
    return COMMAND.run(_plot, argv)
