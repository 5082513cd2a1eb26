"""Runs jobs that do not depend on each other side by side.

Our networks are too small for XLA to keep two cores busy with one, and compiling uses only one.
An accelerator runs one job's updates while another job compiles, saves or waits for its host.
"""

import concurrent.futures
import contextlib
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from itpo_jax.core.devices import cores
from itpo_jax.core.interrupts import deferred_signals

Stop = Callable[[], bool]  # whether to save and return now
_MOST_THREADS = 4


class Job(NamedTuple):
    work: Callable[[Stop], object]
    needs: Collection[str] = ()


def threads() -> int:
    return min(cores(), _MOST_THREADS)


def overlap(jobs: Mapping[str, Job]) -> None:
    """Runs the jobs, which are listed after those they need.

    Of those that can start, the first does.
    """
    if (most := threads()) == 1:
        for job in jobs.values():
            job.work(lambda: False)
        return
    waiting, running = dict(jobs), dict[concurrent.futures.Future[object], str]()
    ended: list[bool] = []
    with (
        deferred_signals() as pending,
        concurrent.futures.ThreadPoolExecutor(most) as pool,
        contextlib.ExitStack() as stack,
    ):
        stack.callback(ended.append, True)  # after an error, the others save what they have
        while running or (waiting and not pending()):
            unfinished = {*waiting, *running.values()}
            ready = [name for name, job in waiting.items() if unfinished.isdisjoint(job.needs)]
            for name in [] if pending() else ready[: most - len(running)]:
                work = waiting.pop(name).work
                running[pool.submit(work, lambda: bool(ended or pending()))] = name
            for done in concurrent.futures.wait(running, 1, "FIRST_COMPLETED").done:
                del running[done]
                done.result()
