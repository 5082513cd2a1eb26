"""Drives one learner to its last step: progress, metrics, checkpoints and resuming."""

import dataclasses
import json
import math
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from itpo_jax import remote
from itpo_jax.errors import require
from itpo_jax.runs import checkpoints
from itpo_jax.runs.batching import Stack
from itpo_jax.runs.interrupts import deferred_signals
from itpo_jax.runs.loop import make_advance
from itpo_jax.storage import replacing
from itpo_jax.types import Batch, Key, Learner, State

SAVE_EVERY_SECONDS = 30.0
_LOG_ROWS = 20
_LONGEST_SCAN = 100  # updates between looks at the clock and at signals

OnRow = Callable[[Path, dict[str, float]], None]  # a stage's folder, and a new row of its metrics


@dataclasses.dataclass(frozen=True)
class Member:
    """One of the seeds that train side by side."""

    folder: Path
    key: Key
    rows: Batch
    held_out: Batch | None = None


def run_stage(
    learner: Learner[State], steps: int, members: Sequence[Member], on_row: OnRow | None = None
) -> None:
    saved = [checkpoints.latest_step(member.folder / "checkpoints") or 0 for member in members]
    if (step := min(saved)) == steps:
        return
    init_keys, update_keys, validate_keys = zip(
        *(jax.random.split(member.key, 3) for member in members), strict=True
    )
    starts = [_start(learner, *each) for each in zip(members, init_keys, saved, strict=True)]
    stack, sizes = Stack(len(members)), [len(member.rows) for member in members]
    state = stack.put(starts)
    rows = stack.put([_padded(member.rows, max(sizes)) for member in members])
    keys = jax.random.wrap_key_data(stack.put([jax.random.key_data(k) for k in update_keys]))
    counts = stack.put([np.int32(size) for size in sizes])

    advance = make_advance(learner, stack)
    validate = jax.jit(learner.validate) if learner.validate else None
    scan = max(min(steps // _LOG_ROWS, _LONGEST_SCAN), 1)
    log_every = scan * math.ceil(steps / scan / _LOG_ROWS)
    saved_at = time.monotonic()
    name = members[0].folder.name
    with deferred_signals() as pending, tqdm(desc=name, total=steps, initial=step) as bar:
        while step < steps:
            count = min(scan, steps - step)
            state, metrics = jax.block_until_ready(advance(state, rows, keys, step, count, counts))
            step += count
            bar.update(count)
            # A kill between two members' saves leaves some ahead. They idle until this step.
            active = [i for i, own in enumerate(saved) if own < step]
            if step in saved:
                now = stack.split(state)
                state = stack.put([now[i] if i in active else starts[i] for i in range(len(now))])
            if step % log_every == 0 or step == steps:
                states, found = stack.split(state), stack.split(metrics)
                for i in active:
                    if validate and (held_out := members[i].held_out):
                        checked = validate(states[i], held_out, validate_keys[i])
                        found[i] |= {f"held_out_{key}": value for key, value in checked.items()}
                    row = _log(members[i].folder, step, found[i])
                    bar.set_postfix({k: v for k, v in row.items() if k in ("q", "held_out_rmse")})
                    if on_row:
                        on_row(members[i].folder, row)
            stopping = pending()
            if step == steps or stopping or time.monotonic() - saved_at > SAVE_EVERY_SECONDS:
                states = stack.split(state)
                for i in active:
                    _save(members[i].folder, step, states[i])
                saved_at = time.monotonic()
            if stopping:
                break


def _start(learner: Learner[State], member: Member, key: Key, step: int) -> State:
    """The member's last saved state, with its log cut back to match."""
    kept_rows = [row for row in read_log(member.folder) if row["step"] <= step]
    with replacing(member.folder / "metrics.jsonl") as kept:
        kept.write_text("".join(json.dumps(row) + "\n" for row in kept_rows))
    if not step:
        return jax.jit(learner.init)(key, member.rows)
    like = jax.eval_shape(learner.init, key, member.rows)
    return checkpoints.restore(member.folder / "checkpoints", step, like)


def _padded(rows: Batch, size: int) -> Batch:
    return jax.tree.map(lambda x: np.resize(np.asarray(x), (size, *x.shape[1:])), rows)


def _log(folder: Path, step: int, metrics: dict[str, Any]) -> dict[str, float]:
    row = {"step": step} | {name: float(x) for name, x in metrics.items() if np.isfinite(x)}
    with (folder / "metrics.jsonl").open("a") as file:
        file.write(json.dumps(row) + "\n")
    remote.push(folder / "metrics.jsonl")
    return row


def _save(folder: Path, step: int, state: object) -> None:
    require(
        all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state)),
        f"Training of {folder.name} diverged by step {step:,}. Start a new run with "
        "a lower learning rate, or a --reward_scale that brings rewards near 1.",
    )
    checkpoints.save(folder / "checkpoints", step, state)


def read_log(folder: Path) -> list[dict[str, float]]:
    """A stage's metrics, without a last line that a kill cut short."""
    log = folder / "metrics.jsonl"
    lines = log.read_text().splitlines(keepends=True) if log.exists() else []
    return [json.loads(line) for line in lines if line.endswith("\n")]
