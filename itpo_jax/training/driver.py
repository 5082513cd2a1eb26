"""Drives one learner to its last step: progress, metrics, checkpoints and resuming."""

import dataclasses
import math
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, cast

import jax
import numpy as np
from tqdm import tqdm

from itpo_jax.core.devices import Stack, on_accelerator
from itpo_jax.core.errors import require
from itpo_jax.core.interrupts import deferred_signals
from itpo_jax.core.programs import once
from itpo_jax.core.types import Batch, Key, Learner, Metrics, State
from itpo_jax.store import checkpoints
from itpo_jax.store.metrics import Row, read_metrics, write_metrics
from itpo_jax.training.loop import make_advance

SAVE_EVERY_SECONDS = 30.0
_LOG_ROWS = 20
_LONGEST_SCAN = 100  # updates between looks at the clock and at signals
_LONGEST_ACCELERATOR_SCAN = 500

OnRow = Callable[[Path, Row], None]  # a stage's folder, and a new row of its metrics


@dataclasses.dataclass(frozen=True)
class Member:
    """A member is one of the seeds that train side by side."""

    folder: Path
    key: Key
    rows: Batch
    held_out: Batch | None = None
    evaluations: int = 0  # times that `evaluate` adds to the metrics, the last at the end
    evaluate: Callable[[Any], Mapping[str, float]] = lambda state: {}


def run_stage(
    learner: Learner[State],
    steps: int,
    members: Sequence[Member],
    on_row: OnRow | None = None,
    capacity: int = 0,
    stop: Callable[[], bool] = lambda: False,
) -> None:
    """Trains the members.

    Rows are padded to `capacity`, so that seeds with other held-out rows share a program.
    """
    saved = [checkpoints.latest_step(member.folder / "checkpoints") or 0 for member in members]
    if (step := min(saved)) == steps:
        return
    init_keys, update_keys, validate_keys = zip(
        *(jax.random.split(member.key, 3) for member in members), strict=True
    )
    starts = [_start(learner, *each) for each in zip(members, init_keys, saved, strict=True)]
    stack, sizes = Stack(len(members)), [len(member.rows) for member in members]
    state = stack.put(starts)
    rows = stack.put([_padded(member.rows, max(capacity, *sizes)) for member in members])
    keys = jax.random.wrap_key_data(stack.put([jax.random.key_data(k) for k in update_keys]))
    counts = stack.put([np.int32(size) for size in sizes])

    advance = once(make_advance, learner, stack)
    validate = once(jax.jit, learner.validate) if learner.validate else None
    longest = _LONGEST_ACCELERATOR_SCAN if on_accelerator() else _LONGEST_SCAN
    scan = max(min(steps // _LOG_ROWS, longest), 1)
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
                if rule := learner.stopping:
                    for i in active:
                        if held_out := members[i].held_out:
                            states[i] = once(jax.jit, rule.review)(states[i], held_out)
                    unfinished = [i for i, own in enumerate(saved) if own < steps]
                    if all(i in active and rule.is_done(states[i]) for i in unfinished):
                        step = steps
                    for i in active if step == steps else ():
                        given = states[i], members[i].rows, members[i].held_out
                        states[i] = once(jax.jit, rule.finish)(*given)
                    state = stack.put(states)
                for i in active:
                    if validate and (held_out := members[i].held_out):
                        checked = validate(states[i], held_out, validate_keys[i])
                        found[i] |= {f"held_out_{key}": value for key, value in checked.items()}
                    count, logged_at = members[i].evaluations, (step - 1) // log_every * log_every
                    if step * count // steps > logged_at * count // steps:
                        found[i] |= members[i].evaluate(states[i])
                    row = _log(members[i].folder, step, found[i])
                    bar.set_postfix({k: v for k, v in row.items() if k in ("q", "held_out_rmse")})
                    if on_row:
                        on_row(members[i].folder, row)
            stopping = pending() or stop()
            if step == steps or stopping or time.monotonic() - saved_at > SAVE_EVERY_SECONDS:
                states = stack.split(state)
                for i in active:
                    _save(members[i].folder, step, states[i])
                saved_at = time.monotonic()
            if stopping:
                break


def _start(learner: Learner[State], member: Member, key: Key, step: int) -> State:
    """Returns the member's last saved state, and cuts its metrics back to match."""
    write_metrics(
        member.folder, [row for row in read_metrics(member.folder) if row["step"] <= step]
    )
    if not step:
        return cast(State, once(jax.jit, learner.init)(key, member.rows))
    like: State = jax.eval_shape(once(jax.jit, learner.init), key, member.rows)
    return checkpoints.restore(member.folder / "checkpoints", step, like)


def _padded(rows: Batch, size: int) -> Batch:
    return rows.map_columns(lambda x: np.resize(np.asarray(x), (size, *x.shape[1:])))


def _log(folder: Path, step: int, metrics: Metrics) -> Row:
    row: Row = {"step": step} | {name: float(x) for name, x in metrics.items() if np.isfinite(x)}
    write_metrics(folder, [*read_metrics(folder), row])
    return row


def _save(folder: Path, step: int, state: object) -> None:
    require(
        all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state)),
        f"Training of {folder.name} diverged by step {step:,}. Start a new run with "
        "a lower learning rate, or a --reward_scale that brings rewards near 1.",
    )
    checkpoints.save(folder / "checkpoints", step, state)
