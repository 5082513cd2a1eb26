"""Trains SAC online on a task with continuous actions, and saves what it saw as a Minari dataset.

itpo collect --env=Pendulum-v1 --steps=20000
itpo train --env=itpo/Pendulum-v1/replay-seed0-v0
"""

import re
from collections.abc import Sequence

from absl.flags import FlagValues

from itpo_jax.commands._cli import Command, invocation
from itpo_jax.core.errors import require
from itpo_jax.core.settings import declared, override
from itpo_jax.store.folders import ROOT, claimed
from itpo_jax.store.location import Location
from itpo_jax.training.collect.collector import CollectConfig, collect

COMMAND = Command(__doc__)
COMMAND.flag("env", str, "a Gymnasium id, or a D4RL name for its environment")
COMMAND.flag("dataset_id", str, "the Minari id to write (default: itpo/<env>/replay-seed<seed>-v0)")
COMMAND.flag("run_dir", str, "for checkpoints and snapshots.npz (default: under runs/)")
COMMAND.settings(declared(CollectConfig()))


def _collect(args: FlagValues) -> None:
    # Here, so that --help does not wait for them.
    from itpo_jax.data.sources import find_task
    from itpo_jax.training.collect import export

    require(bool(args.env), "Name the task, as in --env=Pendulum-v1. See --help.")
    config = override(CollectConfig(), COMMAND.given())
    task = find_task(args.env)
    name = re.sub(r"[^\w-]+", "-", task.name.removeprefix("itpo/"))
    dataset_id = args.dataset_id or f"itpo/{name}/replay-seed{config.seed}-v0"
    export.require_new_id(dataset_id)
    path = Location.of(args.run_dir or ROOT / f"collect-{name}-seed{config.seed}")
    with claimed(path, "collect.json"):
        replay, spaces = collect(task, config, path)
        description = f"A SAC run's buffer: {config}"
        written = export.write_dataset(dataset_id, task, replay, spaces, description)
    episodes = list(replay.episodes())
    recent = [episode.rewards.sum() for episode in episodes[-10:]]
    mean = sum(recent) / len(recent)
    print(f"{len(episodes):,} episodes; the last {len(recent)} have a mean return of {mean:,.1f}.")
    print(f"Snapshots: {path / 'snapshots.npz'}\nDataset: {written}")
    print(f"Next: {invocation('train')} --env={dataset_id}")


def main(argv: Sequence[str] | None = None) -> int:
    return COMMAND.run(_collect, argv)
