"""Generates Hopper data, trains on it, and plays the base policy against each controller.

itpo demo
itpo demo --seed=3 --run_dir=runs/demo-3

It downloads nothing, and leaves an ordinary run folder. The same command resumes.
"""

from collections.abc import Sequence
from pathlib import Path

from absl.flags import FlagValues

from itpo_jax import load_dataset, train
from itpo_jax.commands._cli import Command
from itpo_jax.control.defaults import control_settings
from itpo_jax.core.settings import require_seed
from itpo_jax.evaluation.compare import Job, evaluate
from itpo_jax.evaluation.journals import Episodes
from itpo_jax.evaluation.results import Result
from itpo_jax.reports.result import describe_result
from itpo_jax.reports.run import describe_run
from itpo_jax.run.record import open_run
from itpo_jax.store.files import require_replaceable

TASK, PRESET, EPISODES = "hopper-medium-replay", "small", 10
FILES = {"meanflow": "flowmpc.json", "diffusion": "diffmpc.json"}

COMMAND = Command(__doc__)
COMMAND.flag("run_dir", str, "the run folder (default: runs/demo, or runs/demo-SEED)")
COMMAND.flag("seed", int, "the training seed", 0)


def _demo(args: FlagValues) -> None:
    # Here, so that --help does not wait for it.
    from itpo_jax.reports.plots import plot_results

    require_seed(args.seed)
    folder = args.run_dir or "runs/demo" + f"-{args.seed}" * bool(args.seed)
    data = load_dataset("generated", env=TASK)
    print(data.summary(), flush=True)
    run = open_run(train(data, folder, preset=PRESET, seed=args.seed))
    print(describe_run(run.path), flush=True)
    results: list[Result] = []
    base_episodes: dict[Path, Episodes] = {}
    for sampler, name in FILES.items():
        require_replaceable(run.path / name, Result.is_in, "run_dir")
        guarded, paper = (
            control_settings(run, {"sampler": sampler, "update": update})
            for update in ("guarded", "paper")
        )
        job = Job(run, guarded, 0, results.append, paper=paper)
        evaluate([job], episodes=EPISODES, known=base_episodes)
        results[-1].write(run.path / name)
        print(describe_result(results[-1]), flush=True)
    plot_results(results, run.path / "demo.png")
    print(f"Plot: {run.path / 'demo.png'}")


def main(argv: Sequence[str] | None = None) -> int:
    return COMMAND.run(_demo, argv)
