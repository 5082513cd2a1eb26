"""Drives one learner to its last step: progress, metrics, checkpoints and resuming."""

import json
import math
import time
from pathlib import Path

import jax
import numpy as np
from tqdm import tqdm

from itpo_jax.errors import require
from itpo_jax.runs import checkpoints
from itpo_jax.runs.interrupts import deferred_signals
from itpo_jax.runs.loop import make_advance
from itpo_jax.storage import replacing
from itpo_jax.types import Batch, Key, Learner, State

SAVE_EVERY_SECONDS = 30.0
_LOG_ROWS = 20
_LONGEST_SCAN = 100  # updates between looks at the clock and at signals


def run_stage(
    folder: Path, learner: Learner[State], steps: int, key: Key, rows: Batch, held_out: Batch | None
) -> State:
    init_key, update_key, validate_key = jax.random.split(key, 3)
    saved, log = folder / "checkpoints", folder / "metrics.jsonl"
    step = checkpoints.latest_step(saved) or 0
    if step:
        state = checkpoints.restore(saved, step, jax.eval_shape(learner.init, init_key, rows))
    else:
        state = jax.jit(learner.init)(init_key, rows)
    if step == steps:
        return state
    with replacing(log) as kept:
        kept.write_text(
            "".join(json.dumps(row) + "\n" for row in read_log(folder) if row["step"] <= step)
        )

    advance = make_advance(learner)
    validate = jax.jit(learner.validate) if learner.validate and held_out else None
    scan = max(min(steps // _LOG_ROWS, _LONGEST_SCAN), 1)
    log_every = scan * math.ceil(steps / scan / _LOG_ROWS)
    saved_at = time.monotonic()
    with deferred_signals() as pending, tqdm(desc=folder.name, total=steps, initial=step) as bar:
        while step < steps:
            count = min(scan, steps - step)
            state, metrics = jax.block_until_ready(advance(state, rows, update_key, step, count))
            step += count
            bar.update(count)
            if step % log_every == 0 or step == steps:
                if validate:
                    checked = validate(state, held_out, validate_key)
                    metrics |= {f"held_out_{name}": value for name, value in checked.items()}
                row = {name: float(value) for name, value in metrics.items() if np.isfinite(value)}
                with log.open("a") as file:
                    file.write(json.dumps({"step": step, **row}) + "\n")
                bar.set_postfix({k: v for k, v in row.items() if k in ("q", "held_out_rmse")})
            stopping = pending()
            if step == steps or stopping or time.monotonic() - saved_at > SAVE_EVERY_SECONDS:
                require(
                    all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state)),
                    f"Training of {folder.name} diverged by step {step:,}. Start a new run with "
                    "a lower learning rate, or a --reward_scale that brings rewards near 1.",
                )
                checkpoints.save(saved, step, state)
                saved_at = time.monotonic()
            if stopping:
                break
    return state


def read_log(folder: Path) -> list[dict[str, float]]:
    """A stage's metrics, without a last line that a kill cut short."""
    log = folder / "metrics.jsonl"
    lines = log.read_text().splitlines(keepends=True) if log.exists() else []
    return [json.loads(line) for line in lines if line.endswith("\n")]
