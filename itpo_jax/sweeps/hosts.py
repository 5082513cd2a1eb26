"""Many machines, on existing engines: `jax.distributed`, and job arrays through submitit."""

import functools
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax

from itpo_jax.core.errors import ItpoError, ItpoWarning
from itpo_jax.core.files import cache_compilations
from itpo_jax.sweeps.plan import Sweep
from itpo_jax.sweeps.work import Say, work

_A_MONTH = 30 * 24 * 3600


def join(coordinator: str | None, processes: int | None, process: int | None) -> tuple[int, int]:
    """This host's index, and the number of hosts. With no coordinator, JAX looks for a cluster."""
    # Hosts exchange nothing, so a CPU need open no port for collectives.
    jax.config.update("jax_cpu_collectives_implementation", None)
    local = bool(coordinator and coordinator.startswith(("127.", "localhost:", "[::1]")))
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            process,
            cluster_detection_method="deactivate" if coordinator else None,
            coordinator_bind_address=coordinator if local else None,
            shutdown_timeout_seconds=_A_MONTH,  # a host that finishes early waits for the rest
        )
    except (ValueError, RuntimeError) as error:
        raise ItpoError(
            f"Could not join the other hosts ({error}). Outside a TPU slice or Slurm, give "
            "--coordinator, --processes and --process."
        ) from error
    return jax.process_index(), jax.process_count()


class _Worker:
    def __call__(self, sweep: Sweep, worker: int, workers: int) -> tuple[list[str], int]:
        cache_compilations()
        warnings.simplefilter("always", ItpoWarning)
        return work(sweep, worker, workers, functools.partial(print, flush=True))

    def checkpoint(self, *inputs: Any) -> Any:
        """With this, submitit queues a pre-empted or timed-out job again; it then resumes."""
        import submitit

        return submitit.helpers.DelayedSubmission(self, *inputs)


def submit(
    sweep: Sweep, executor: str, jobs: int, options: Mapping[str, Any], logs: Path, say: Say
) -> tuple[list[str], int]:
    """Starts one job array and waits for it. The result is `work`'s, over all the jobs."""
    try:
        import submitit
    except ImportError as error:
        raise ItpoError("--executor needs submitit. Install itpo-jax's `slurm` extra.") from error
    try:
        engine = submitit.AutoExecutor(logs, cluster=executor, slurm_max_num_timeout=100)
        engine.update_parameters(**{"name": "itpo", "timeout_min": 24 * 60, **options})
        started = engine.map_array(_Worker(), [sweep] * jobs, range(jobs), [jobs] * jobs)
    except (RuntimeError, NameError, ValueError, AssertionError) as error:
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
