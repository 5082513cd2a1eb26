"""Turns Ctrl-C and SIGTERM into a request to stop at the next safe point."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator


class Interrupted(KeyboardInterrupt):
    """This is raised once the work so far is saved."""

    def __init__(self, signal_number: int) -> None:
        super().__init__("Stopped, with the work so far saved. The same command resumes it.")
        self.signal_number = signal_number


@contextlib.contextmanager
def deferred_signals() -> Iterator[Callable[[], int | None]]:
    """Yields a function that gives the pending signal. A second signal acts at once."""
    pending: list[int] = []
    # Python lets only the main thread set handlers.
    on_main = threading.current_thread() is threading.main_thread()
    numbers = [signal.SIGINT, signal.SIGTERM]
    # By this one, submitit ends a job that is out of time.
    if (notice := getattr(signal, "SIGUSR2", None)) and callable(signal.getsignal(notice)):
        numbers.append(notice)
    numbers = numbers if on_main else []
    before = {number: signal.getsignal(number) for number in numbers}

    def put_back() -> None:
        for number, handler in before.items():
            signal.signal(number, handler)

    def defer(number: int, frame: object) -> None:
        pending.append(number)
        put_back()

    for number in numbers:
        signal.signal(number, defer)
    try:
        yield lambda: pending[0] if pending else None
    finally:
        put_back()
    if pending:
        raise Interrupted(pending[0])
