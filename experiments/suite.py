"""Remakes the project's results: trains what is missing, evaluates it, and writes the tables.

python -m experiments.suite --samples=FOLDER

Finished result files are kept, so the command resumes; delete them to measure again.
"""

import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from absl.flags import FlagValues

from experiments import _suite_tables as tables
from experiments._cli import Command
from experiments._suite_tables import ABLATIONS, ETAS, SETS, DataSet
from itpo_jax.data.load import load_dataset
from itpo_jax.errors import ItpoError, require
from itpo_jax.runs import evaluation, folder, training
from itpo_jax.runs.control import NO_LEASH, control_settings
from itpo_jax.storage import read_json, write_json

COMMAND = Command(__doc__)
COMMAND.flag("samples", str, "the folder with the six <dataset>-v2-sample.npz files")
COMMAND.flag("out", str, "the folder for result files", "results")
COMMAND.flag("page", str, "the page whose tables are rewritten", "docs/results.md")
COMMAND.flag(
    "only", str, "a regular expression on <set>/<controller>-seed<n>, to split the work", ""
)

_ALGORITHM_1 = {"update": "paper", "H": 5, "E": 1, "M": 8}


def _measure(args: FlagValues, data_set: DataSet, label: str, seed: int, **control: Any) -> None:
    name = f"{data_set.name}/{label}-seed{seed}"
    path = Path(args.out) / f"{name}.json"
    try:
        if path.exists() or not re.search(args.only, name):
            return
    except re.error as error:
        raise ItpoError(f"--only is not a regular expression ({error}).") from error
    print(f"\n{name}", flush=True)
    source = "generated"
    if data_set.real:
        require(bool(args.samples), f"{name} needs real data. Name its folder with --samples.")
        source = str(Path(args.samples) / f"{data_set.task}-v2-sample.npz")
    untilted = label == "no-tilt"
    run = folder.open_run(
        training.train(
            load_dataset(source, env=data_set.task),
            folder.ROOT / "suite" / f"{data_set.name}{'-untilted' * untilted}-seed{seed}",
            preset="small",
            samplers=[control.get("sampler", "meanflow")],
            seed=seed,
            settings={"meanflow.tilt": 0.0} if untilted else None,
        )
    )
    if label == "algorithm-1":
        control["eta"] = tables.tuned_eta(Path(args.out), data_set)
        require(control["eta"] is not None, f"{name} needs its set's tuning runs. Widen --only.")
    settings = control_settings(run, control)
    if label == "no-verdict" and settings == control_settings(run, {}):
        return  # the verdict changed nothing, so this is the default's result
    # Tuning plays episode seeds from 0; each reporting seed has a fresh thousand of its own.
    episodes = data_set.episodes if seed else 5
    earlier = next(path.parent.glob(f"*-seed{seed}.json"), None)
    base = read_json(earlier, version=evaluation.FORMAT)["base"] if earlier else None
    result = evaluation.evaluate(run, settings, episodes=episodes, seed=1000 * seed, base=base)
    write_json(path, result)
    print(evaluation.describe_result(result), flush=True)


def _suite(args: FlagValues) -> None:
    require(Path(args.page).is_file(), f"There is no {args.page}. Run this in the checkout.")
    for data_set in SETS:
        for eta in ETAS:
            _measure(args, data_set, f"tuning-{eta:g}", 0, **_ALGORITHM_1, eta=eta)
        for seed in data_set.seeds:
            _measure(args, data_set, "flowmpc", seed)
            _measure(args, data_set, "diffmpc", seed, sampler="diffusion")
            _measure(args, data_set, "algorithm-1", seed, **_ALGORITHM_1)
        _measure(args, data_set, "no-verdict", 1, leash=NO_LEASH)
        if data_set.broad:
            for label, (_, control) in ABLATIONS.items():
                _measure(args, data_set, label, 1, **control, leash=NO_LEASH)
    tables.rewrite_page(Path(args.page), Path(args.out))
    print(f"Tables: {args.page}")


def main(argv: Sequence[str] | None = None) -> int:
    return COMMAND.run(_suite, argv)


if __name__ == "__main__":
    sys.exit(main())
