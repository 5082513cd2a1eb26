"""Plays a run's base policy and its adapted policy on the same episode seeds.

python -m experiments.itpo_eval --sampler=diffusion --K=10
python -m experiments.itpo_eval --update=paper --M=512 --episodes=5
"""

import dataclasses
import hashlib
import json
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from absl.flags import FlagValues

from experiments._cli import Command
from itpo_jax.errors import require
from itpo_jax.planning.planner import Info
from itpo_jax.runs import evaluation, folder
from itpo_jax.runs.control import ControlSettings, control_settings
from itpo_jax.runs.episodes import Episode
from itpo_jax.runs.summary import describe_verdict
from itpo_jax.storage import write_json

COMMAND = Command(__doc__)
COMMAND.flag("run_dir", str, "the run folder (default: the newest finished run under runs/)")
COMMAND.settings(ControlSettings(), show_defaults=False)
COMMAND.flag("episodes", int, "episodes for each of the two policies", 10)
COMMAND.flag("max_episode_steps", int, "a cap on their length (default: the task's)")
COMMAND.flag("seed", int, "the first episode's seed", 0)
COMMAND.flag("parallel", int, "episodes played side by side (default: 10; 1 with many particles)")
COMMAND.flag("out", str, "where the result JSON goes (default: in the run folder)")
COMMAND.flag("diagnostics", str, "a folder for each adapted episode's diagnostics, as JSON")


def _evaluate(args: FlagValues) -> None:
    run = folder.open_run(Path(args.run_dir) if args.run_dir else folder.newest_finished())
    control = control_settings(run, COMMAND.given(ControlSettings()))
    options = {name: getattr(args, name) for name in ("episodes", "seed", "max_episode_steps")}
    # Named for all that was asked, so that one evaluation does not overwrite another.
    tag = hashlib.sha256(json.dumps([dataclasses.asdict(control), options]).encode()).hexdigest()
    out = Path(
        args.out or run.path / "results" / f"{control.sampler}-{control.update}-{tag[:8]}.json"
    )
    out.parent.mkdir(parents=True, exist_ok=True)
    require(
        os.access(out.parent, os.W_OK) and not out.is_dir(),
        f"Cannot write the result to {out}. Name a file with --out.",
    )
    print(f"Run: {run.path} ({run.task.name}, {run.origin.source} data)")
    print(f"Controller: {control.describe()}", flush=True)
    if control.update == "guarded" and args.leash is None:
        print(describe_verdict(run.summary()["trust"][control.sampler]), flush=True)

    def save_diagnostics(episode: Episode, info: Info) -> None:
        path = Path(args.diagnostics) / f"episode-{episode.seed}.json"
        write_json(path, evaluation.diagnostics_record(run.task.name, episode.seed, info))

    on_episode = save_diagnostics if args.diagnostics else None
    result = evaluation.evaluate(
        run, control, **options, parallel=args.parallel, on_episode=on_episode
    )
    write_json(out, result)
    print(evaluation.describe_result(result))
    print(f"Result: {out}")
    if args.diagnostics:
        print(f"To plot: python -m experiments.plot {args.diagnostics}/episode-{args.seed}.json")


def main(argv: Sequence[str] | None = None) -> int:
    return COMMAND.run(_evaluate, argv)


if __name__ == "__main__":
    sys.exit(main())
