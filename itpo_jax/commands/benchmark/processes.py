"""Measures what needs its own process: a launch, and a comparison with another version."""

import contextlib
import functools
import json
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import itpo_jax
from itpo_jax.commands.benchmark.peers import Ask, peer
from itpo_jax.commands.benchmark.subjects import USUAL_STEP, Bench, first_observation
from itpo_jax.commands.benchmark.timing import Spread, interleave, per_call, spread
from itpo_jax.core.errors import require
from itpo_jax.data.generate.generated import generated_file
from itpo_jax.planning.trust_region import MAX_RADIUS

_HERE = Path(itpo_jax.__file__).parents[1]
_CALLS, _ROWS = 300, 10_000
_ADAPTING = {"leash": MAX_RADIUS}


@contextlib.contextmanager
def _version(checkout: Path = _HERE, **variables: str) -> Iterator[Ask]:
    checkout = checkout.resolve()
    with peer(sys.executable, "itpo_jax", PYTHONPATH=str(checkout), **variables) as (file, ask):
        require(Path(file).is_relative_to(checkout), f"{checkout} is no checkout of itpo-jax.")
        yield lambda *job: ask(json.dumps(job))


def _timed(job: list[Any], checkout: Path = _HERE, **variables: str) -> float:
    """Returns a job's seconds from the launch of Python."""
    clock = time.time()
    with _version(checkout, **variables) as ask:
        return float(ask(*job)) - clock


def _caching(folder: str | Path) -> dict[str, str]:
    return {
        "JAX_COMPILATION_CACHE_DIR": str(folder),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }


def launch_exported(bench: Bench, folder: Path) -> Spread:
    """Times a launch up to the first action of an .npz export, once JAX has cached its programs."""
    run = bench.small_run("hopper")
    file = itpo_jax.export(run.path, folder / "controller.npz", leash=MAX_RADIUS)
    job = ["act", str(file), 1, first_observation(run).tolist(), {}]
    return spread([_timed(job, _HERE, **_caching(folder)) for _ in range(2)][1:])


def launch(bench: Bench) -> dict[str, Any]:
    """Times a launch up to its first action, with no cache of compiled programs and with one."""
    run = bench.small_run("hopper")
    s, seconds = first_observation(run).tolist(), dict[str, list[float]]()
    with tempfile.TemporaryDirectory() as folder:
        file = itpo_jax.export(run.path, Path(folder, "controller.npz"), leash=MAX_RADIUS)
        first = itpo_jax.export(
            run.path, Path(folder, "first.npz"), leash=MAX_RADIUS, act_first=True
        )
        jobs = {
            "run": [str(run.path), 1, s, _ADAPTING],
            "file": [str(file), 1, s, {}],
            "early": [str(first), 1, s, {"wait": False}],
        }
        cached = _caching(folder)
        for job in jobs.values():
            _timed(["act", *job], _HERE, **cached)
        for _ in range(min(bench.rounds, 3)):
            for name, job in jobs.items():
                seconds.setdefault(name, []).append(_timed(["act", *job]))
                seconds.setdefault(f"{name} cached", []).append(
                    _timed(["act", *job], _HERE, **cached)
                )
        megabytes = file.stat().st_size / 1e6
    return {"times": {name: spread(each) for name, each in seconds.items()}, "megabytes": megabytes}


def versus(bench: Bench) -> dict[str, Any]:
    """Times a whole `small` training of each version from a cold cache, then its default step."""
    require(bench.other is not None, "The part `versus` needs --other=CHECKOUT.")
    run, checkouts = bench.small_run("hopper"), {"this": _HERE, "other": Path(str(bench.other))}
    calls, s = bench.scaled(_CALLS), first_observation(run).tolist()
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        log, few = f"{folder}/log.npz", 2 if bench.quick else None
        with np.load(generated_file(run.task)) as whole:
            np.savez(log, **_first_rows(whole))
        training = {
            name: spread([_timed(["train", log, run.task.name, f"{folder}/{name}", few], each)])
            for name, each in checkouts.items()
        }
        # Each acts on its own run, since an older version may not read a newer one's.
        contenders = {
            name: functools.partial(
                stack.enter_context(_version(each)),
                "act",
                f"{folder}/{name}",
                calls,
                s,
                USUAL_STEP if name == "this" else _ADAPTING,
            )
            for name, each in checkouts.items()
        }
        steps = interleave(contenders, 4 * bench.rounds)
    return {
        "other": checkouts["other"].resolve().name,
        "step": {name: per_call(each, calls) for name, each in steps.items()},
        "training": training,
    }


def _first_rows(log: Any) -> dict[str, Any]:
    return {name: log[name][:_ROWS] for name in log if log[name].ndim}
