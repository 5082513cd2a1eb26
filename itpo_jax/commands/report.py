"""Makes tables, figures and one HTML page from result files, run folders or a sweep's folder.

itpo report runs/sweep
itpo report runs/one runs/other --out=comparison
"""

from collections.abc import Sequence

from absl.flags import FlagValues

from itpo_jax.commands._cli import Command
from itpo_jax.core.errors import require
from itpo_jax.reports import text
from itpo_jax.reports.study import load_study
from itpo_jax.reports.tables import tables_of
from itpo_jax.store.location import Location

COMMAND = Command(__doc__, takes_files=True)
COMMAND.flag("out", str, "the folder to write (default: report, in the first folder named)")
COMMAND.flag("title", str, "the page's heading", "Inference-time policy optimization")


def _report(args: FlagValues) -> None:
    # Here, so that --help does not wait for it.
    from itpo_jax.reports.page import write_report

    require(bool(COMMAND.files), "Name a sweep's folder, run folders or result files. See --help.")
    paths = [Location.of(name).forget().fetch(checkpoints=False) for name in COMMAND.files]
    study = load_study(paths)
    out = Location.of(args.out or (paths[0] if paths[0].is_dir() else paths[0].parent) / "report")
    write_report(study, args.title, out)
    print(text.as_markdown(tables_of(study)["gains"]))
    print(f"Report: {out / 'report.html'}")


def main(argv: Sequence[str] | None = None) -> int:
    return COMMAND.run(_report, argv)
