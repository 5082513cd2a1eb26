"""Trains and evaluates a grid of trials. The same command skips the finished ones.

itpo sweep --env=hopper-medium,walker2d-medium --seed=1,2,3 --H=1,5,10 --out=mine
itpo sweep sweeps/paper/main.toml --out=gs://bucket/paper --distributed

Every key of a grid is also a flag, which takes a list and wins over the file.
"""

import functools
import re
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from absl.flags import FlagValues

from itpo_jax.commands._cli import Command, invocation
from itpo_jax.core.errors import ItpoError, require, require_choice
from itpo_jax.core.settings import check_counts
from itpo_jax.sweeps import cost, hosts, plan, slurm, trials, work
from itpo_jax.sweeps.files import read_grids
from itpo_jax.sweeps.status import Status, load_data
from itpo_jax.training.tracking import require_trackers

COMMAND = Command(__doc__, takes_files=True)
COMMAND.flag("out", str, "the sweep's folder or URL, for results and failures", "runs/sweep")
COMMAND.flag("runs", str, "the folder or URL of the trained runs (default: runs in --out)")
COMMAND.flag("dry_run", bool, "list the work and its cost, and do none of it", False)
COMMAND.flag("together", int, "trials or seeds in one program (default: by device)")
COMMAND.flag("log", list, "where training metrics also go: tensorboard, wandb", "")
COMMAND.flag("shard", str, "do only share i of n, counted from 0: as in 0/4")
COMMAND.flag("distributed", bool, "share the work among the hosts of a TPU slice or job", False)
COMMAND.flag("executor", str, "submit a job array through submitit: slurm or local")
COMMAND.flag("jobs", int, "jobs in that array", 1)
COMMAND.flag("executor_options", str, "submitit's, as in slurm_partition=gpu,gpus_per_node=1", "")


def _add_keys() -> None:
    for name, (_, doc) in trials.KEYS.items():
        if name not in COMMAND.flags:
            COMMAND.flag(name, str if name == "name" else list, doc)


COMMAND.before_parsing(_add_keys)

# By its place, because the name `experiments` may be taken by a package of the user's.
_SHIPPED = Path(__file__).parents[2] / "experiments"
_say = functools.partial(print, flush=True)


def _find(name: str) -> list[Path]:
    """Returns the user's file, or else the package's own, as in sweeps/paper/*.toml."""
    shipped = name.startswith("sweeps/") and not Path(name).exists()
    return (sorted(_SHIPPED.glob(name)) if shipped else []) or [Path(name)]


def _typed(key: str, words: Any) -> Any:
    kind = trials.KEYS[key][0]
    convert = {"true": True, "false": False}.__getitem__ if kind is bool else kind
    try:
        return words if isinstance(words, str) else [convert(word) for word in words]
    except (ValueError, KeyError) as error:
        what = "true or false" if kind is bool else f"{kind.__name__} values"
        raise ItpoError(f"--{key} takes {what}, with commas between; got {words}.") from error


def _place(args: FlagValues) -> hosts.Place:
    if args.shard:
        match = re.fullmatch(r"(\d+)/(\d+)", args.shard)
        worker, workers = map(int, match.groups()) if match else (0, 0)
        require(worker < workers, f"Write --shard as i/n, with i below n; got {args.shard}.")
        return hosts.Place(worker, workers)
    return hosts.find_place() if args.distributed and not args.dry_run else hosts.Place()


def _done(sweep: plan.Sweep, share: list[trials.Trial]) -> set[str]:
    """Reads the data only where there are results to check against it."""
    if not any(sweep.path("results", share[0]).parents[1].glob(f"{share[0].data_name}*")):
        return set()
    status = Status(sweep, load_data(share[0]))
    return {trial.file_name for trial in share if status.result(trial)}


def _list(sweep: plan.Sweep, worker: int, workers: int) -> None:
    hands = plan.deal(sweep, workers)
    mine = [trial for share in hands[worker] for trial in share]
    work.fetch(sweep)
    done = {name for share in hands[worker] for name in _done(sweep, share)}
    left = [trial for trial in mine if trial.file_name not in done]
    for trial in mine:
        settings = " ".join(f"{k}={v}" for k, v in (trial.training | trial.control).items())
        tuned = f", the best of {len(trial.candidates)}" if trial.candidates else ""
        state = "done " if trial.file_name in done else "to do"
        _say(f"{state}  {trial.file_name}  {settings}{tuned}")
    runs = len({trial.run_name for trial in left})
    _say(f"{len(left)} of {len(mine)} trials to do, on {runs} runs.")
    _say(cost.describe(left))
    shares = plan.shares([trial for hand in hands for share in hand for trial in share], 1)
    _say(f"Up to {len(shares)} hosts or jobs like this one can share the sweep.")


def _sweep(args: FlagValues) -> None:
    flagged = {key: _typed(key, args[key].value) for key in trials.KEYS if args[key].present}
    paths = [path for name in COMMAND.files for path in _find(name)]
    grids = [grid for path in paths for grid in read_grids(path)] or [{}]
    sweep = plan.Sweep(
        grids=[grid | flagged for grid in grids],
        out=args.out,
        runs=args.runs or f"{args.out.rstrip('/')}/runs",
        together=args.together,
        log=tuple(args.log),
    )
    trials.trials_of(sweep.grids, "small")  # before any backend starts or any job is queued
    check_counts(together=args.together, jobs=args.jobs)
    require_trackers(args.log)
    ways = [args.shard, args.executor, args.distributed]
    require(sum(map(bool, ways)) <= 1, "Choose one of --shard, --executor and --distributed.")
    require(
        bool(args.executor) or not (args["jobs"].present or args.executor_options),
        "--jobs and --executor_options need --executor=slurm or --executor=local.",
    )
    if args.dry_run:
        _list(sweep, *_place(args))
        return
    if args.executor:
        require_choice("executor", args.executor, ("slurm", "local"))
        logs = Path("runs" if "://" in args.out else args.out) / "jobs"
        options = slurm.parse_options(args.executor_options)
        failed, total = slurm.submit(sweep, args.executor, args.jobs, options, logs, _say)
    else:
        failed, total = work.work(sweep, *_place(args), _say)
    require(
        not failed,
        f"{len(failed)} of {total} trials failed, such as {failed[:1] and failed[0]}. The reasons "
        f"are under {args.out}/failed, and the same command tries them again.",
    )
    _say(f"{total} trials are done. To report: {invocation('report')} {shlex.quote(args.out)}")


def main(argv: Sequence[str] | None = None) -> int:
    return COMMAND.run(_sweep, argv)
