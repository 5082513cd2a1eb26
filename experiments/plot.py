"""Draws result JSONs as base against adapted, or one episode's saved diagnostics.

python -m experiments.plot --out=gain.png flowmpc.json diffmpc.json
"""

import sys
from collections.abc import Sequence
from pathlib import Path

from absl.flags import FlagValues

from experiments._cli import Command
from itpo_jax.errors import require
from itpo_jax.reports import plots
from itpo_jax.runs import evaluation
from itpo_jax.storage import read_json

COMMAND = Command(__doc__, takes_files=True)
COMMAND.flag("out", str, "the image to write: .png, .svg or .pdf", "plot.png")


def _plot(args: FlagValues) -> None:
    records = [read_json(Path(name), version=evaluation.FORMAT) for name in COMMAND.files]
    if len(records) == 1 and "diagnostics" in records[0]:
        plots.plot_diagnostics(records[0], Path(args.out))
    else:
        require(
            bool(records) and all("gain" in record for record in records),
            "Name result files of experiments.itpo_eval, or one of its diagnostics files.",
        )
        plots.plot_results(records, Path(args.out))
    print(f"Plot: {args.out}")


def main(argv: Sequence[str] | None = None) -> int:
    return COMMAND.run(_plot, argv)


if __name__ == "__main__":
    sys.exit(main())
