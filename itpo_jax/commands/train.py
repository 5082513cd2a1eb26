"""Trains a base agent and a world model on logged data. The same command resumes a run.

itpo train --env=walker2d-medium-replay
itpo train --env=hopper-medium --dataset=generated --meanflow.tilt=0
"""

from collections.abc import Sequence

from absl.flags import FlagValues

from itpo_jax.agents import AGENTS
from itpo_jax.commands import _data
from itpo_jax.commands._cli import Command
from itpo_jax.core.errors import require
from itpo_jax.planning import LEARNED
from itpo_jax.reports.run import describe_run
from itpo_jax.run.objectives import from_file
from itpo_jax.run.pid import PID
from itpo_jax.run.presets import default_preset
from itpo_jax.run.settings import TRAINING
from itpo_jax.training.options import Options
from itpo_jax.training.train import train
from itpo_jax.world import DEFAULT_SAMPLERS, SAMPLERS

COMMAND = Command(__doc__)
_data.add_flags(COMMAND)
COMMAND.flag("preset", str, "paper, mid, small or smoke (default: small on a CPU, else paper)")
COMMAND.flag("agent", str, f"the base agent: {', '.join(AGENTS)}", "rebrac")
COMMAND.flag("policy", str, "an actor of your own in its place: ONNX, or SB3's npz or safetensors")
COMMAND.flag("pid", str, "a PID in its place: kp=2,ki=0.1,measured=COLUMN,setpoint=COLUMN,bias=0")
COMMAND.flag(
    "sampler",
    list,
    f"the transition models to train: {', '.join(SAMPLERS)}",
    ",".join(DEFAULT_SAMPLERS),
)
COMMAND.flag("planner", list, f"planners whose own models to train too: {', '.join(LEARNED)}", "")
COMMAND.flag("update", str, "paper: train only what Algorithm 1 reads", "guarded")
COMMAND.flag("objective", str, "a Python file that sets `objective = itpo_jax.Objective(...)`")
COMMAND.flag("steps", int, "updates for every stage, in place of the preset's")
COMMAND.flag("seed", int, "the training seed", 0)
COMMAND.flag("run_dir", str, "the run folder (default: under runs/, named for task and seed)")
COMMAND.flag("reuse", list, "run folders from which to copy each stage that matches", "")
COMMAND.flag("log", list, "where metrics also go: tensorboard, wandb", "")
COMMAND.settings(TRAINING, show_defaults=False)


def _train(args: FlagValues) -> None:
    _data.require_named(args)
    require(not (args.pid and args.policy), "Give --pid or --policy, and not both.")
    options = Options(  # checked before a download, not after it
        preset=args.preset or default_preset(),
        agent=args.agent,
        samplers=args.sampler,
        planners=args.planner,
        steps=args.steps,
        seed=args.seed,
        settings=COMMAND.given(),
        policy=PID.parse(args.pid) if args.pid else args.policy,
        log=args.log,
        update=args.update,
        objective=from_file(args.objective) if args.objective else None,
    )
    print(f"Preset: {options.preset}", flush=True)
    data = _data.load(args)
    print(data.summary(), flush=True)
    print(describe_run(train(data, args.run_dir, reuse=args.reuse, **vars(options))))


def main(argv: Sequence[str] | None = None) -> int:
    return COMMAND.run(_train, argv)
