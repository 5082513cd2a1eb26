"""Runs a sweep as a Slurm job array, through submitit."""

import contextlib
import functools
import re
import signal
import tomllib
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from itpo_jax.core.errors import ItpoError, ItpoWarning, require
from itpo_jax.core.files import cache_compilations, show_warning
from itpo_jax.core.interrupts import Interrupted
from itpo_jax.sweeps.plan import Sweep
from itpo_jax.sweeps.work import Say, work

_LISTS = ("setup", "teardown", "srun_args")


def parse_options(text: str) -> dict[str, object]:
    """Parses `name=value,name=value`. A value is read as TOML where it can be, or else as text."""
    options: dict[str, object] = {}
    pieces = re.split(r",(?=\s*[a-z_]+=)", text) if text else []
    while pieces:
        name, equals, words = pieces.pop(0).strip().partition("=")
        require(bool(equals), "Write --executor_options as name=value,name=value.")
        while (value := _toml(words)) is None and words.startswith(("[", "{", '"', "'")):
            require(bool(pieces), f"In --executor_options, the value of {name} is not valid TOML.")
            words += f",{pieces.pop(0)}"
        value = words if value is None else value
        options[name] = [value] if name.endswith(_LISTS) and isinstance(value, str) else value
    return options


def _toml(words: str) -> object:
    with contextlib.suppress(ValueError):
        value = tomllib.loads(f"x = {words}")["x"]
        if isinstance(value, bool | int | float | str | list | dict):  # 01:00:00 stays text
            return value
    return None


class _Worker:
    def __call__(self, sweep: Sweep, worker: int, workers: int) -> tuple[list[str], int]:
        cache_compilations()
        warnings.simplefilter("always", ItpoWarning)
        warnings.showwarning = show_warning
        while True:
            try:
                return work(sweep, worker, workers, functools.partial(print, flush=True))
            except Interrupted as stop:
                # The work is saved. The job must live on until submitit's signal queues it again.
                if stop.signal_number == signal.SIGUSR2:
                    signal.raise_signal(signal.SIGUSR2)  # this time for submitit's own handler
                elif stop.signal_number != signal.SIGTERM:
                    raise

    def checkpoint(self, *inputs: Any) -> Any:
        """With this, submitit queues a pre-empted or timed-out job again; it then resumes."""
        import submitit

        return submitit.helpers.DelayedSubmission(self, *inputs)


def submit(
    sweep: Sweep, executor: str, jobs: int, options: Mapping[str, Any], logs: Path, say: Say
) -> tuple[list[str], int]:
    """Starts one job array and waits for it. The result is `work`'s, over all the jobs."""
    require(
        str(logs.resolve()).isprintable(),
        f"{str(logs.resolve())!r} has a line break or another control character, which a job's "
        "script cannot hold. Choose another --out.",
    )
    try:
        import submitit
    except ImportError as error:
        raise ItpoError("--executor needs submitit. Install itpo-jax's `slurm` extra.") from error
    try:
        engine = submitit.AutoExecutor(logs, cluster=executor, slurm_max_num_timeout=100)
        engine.update_parameters(**{"name": "itpo", "timeout_min": 24 * 60, **options})
        started = engine.map_array(_Worker(), [sweep] * jobs, range(jobs), [jobs] * jobs)
    except (RuntimeError, NameError, ValueError, AssertionError, TypeError) as error:
        raise ItpoError(f"Could not submit: {error} Check --executor and its options.") from error
    say(f"Submitted {', '.join(job.job_id for job in started)}; logs are in {logs}.")
    say("The jobs go on if you stop this command. Let them end before you repeat it.")
    failed: list[str] = []
    total = 0
    for job in submitit.helpers.as_completed(started, poll_frequency=1):
        try:
            names, count = job.result()
        except RuntimeError:
            names, count = [f"job {job.job_id} as a whole (see {job.paths.stderr})"], 0
        failed, total = failed + names, total + count
        say(f"Job {job.job_id} ended.")
    return failed, total
