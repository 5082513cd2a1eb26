"""Says what is read from a log, and what looks wrong in it, before hours are spent on it.

itpo inspect --dataset=log.csv --out=log.png
itpo inspect --dataset=logs --columns.observations=pos*,vel* --reward=task:reward
"""

import warnings
from collections.abc import Sequence

from absl.flags import FlagValues

from itpo_jax.commands import _data
from itpo_jax.commands._cli import Command
from itpo_jax.core.errors import ItpoWarning
from itpo_jax.data.checks import action_variety
from itpo_jax.store.location import Location

COMMAND = Command(__doc__)
_data.add_flags(COMMAND)
COMMAND.flag("out", str, "draw the columns, episodes and returns there: .png, .svg or .pdf")


def _inspect(args: FlagValues) -> None:
    # Here, so that --help does not wait for them.
    from itpo_jax.reports.log_page import log_figure
    from itpo_jax.reports.plots import save_figure

    with warnings.catch_warnings(record=True) as caught:
        data = _data.load(args)
    print(data.summary())
    variety = ", ".join(f"{each:.0%}" for each in action_variety(data))
    print(f"  for a given state, the actions vary by at most {variety} of half their range")
    findings = [str(each.message) for each in caught if each.category is ItpoWarning]
    print("\n- ".join(["What looks wrong:", *findings]) if findings else "Nothing looks wrong.")
    if args.out:
        save_figure(log_figure(data), Location.of(args.out))
        print(f"Plot: {args.out}")


def main(argv: Sequence[str] | None = None) -> int:
    return COMMAND.run(_inspect, argv)
