"""Times contenders in turn within one process, and times whole commands."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import jax
import numpy as np
import psutil
from tqdm import tqdm

from itpo_jax.commands.benchmark.peers import environment
from itpo_jax.core.errors import require

Spread = dict[str, float]


def spread(seconds: Sequence[float]) -> Spread:
    low, median, high = np.percentile(1000 * np.array(seconds), [0, 50, 100])
    return {"ms": float(median), "low": float(low), "high": float(high)}


def per_call(total: Spread, calls: int) -> Spread:
    return {key: ms / calls for key, ms in total.items()}


def interleave(
    contenders: Mapping[str, Callable[[], object]], rounds: int, rest: float = 0.0
) -> dict[str, Spread]:
    """Times each contender once a round, after an untimed round, so that drift hits all alike."""
    seconds: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in tqdm(range(rounds + 1), unit="round", leave=False):
        for name, call in contenders.items():
            if rest:
                time.sleep(rest)
            clock = time.perf_counter()
            jax.block_until_ready(call())
            seconds[name].append(time.perf_counter() - clock)
    return {name: spread(each[1:]) for name, each in seconds.items()}


def run_eval(flags: Sequence[str], cache: str) -> tuple[float, int]:
    """Returns the seconds and the peak bytes of an `itpo eval` of one action."""
    command = [sys.executable, "-m", "itpo_jax", "eval", *flags]
    command += ["--episodes=1", "--max_episode_steps=1", f"--out={cache}/result.json"]
    clock, peak = time.time(), 0
    with tempfile.TemporaryFile("w+") as log:
        child = psutil.Popen(
            command, env=environment(ITPO_CACHE_DIR=cache), stdout=log, stderr=subprocess.STDOUT
        )
        while child.poll() is None:
            peak = max(peak, child.memory_info().rss)
            time.sleep(0.02)
        log.seek(0)
        require(child.returncode == 0, f"itpo_eval failed in the benchmark: {log.read()[-500:]}")
    return Path(cache, "result.json").stat().st_mtime - clock, peak
