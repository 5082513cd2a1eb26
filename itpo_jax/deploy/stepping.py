"""Takes a step in either order: the update before the action, or the action before the update."""

import math
import queue
import threading
import weakref
from typing import NamedTuple

import numpy as np

from itpo_jax.core.info import Info
from itpo_jax.deploy.programs import Arrays, Programs


class InOrder:
    late = 0

    def __init__(self, programs: Programs, actions: int) -> None:
        self._step, self._weights, self._actions = programs.step, programs.weights, actions

    def begin(self, state: Arrays) -> None:
        self.state = state
        self.finished: np.ndarray | None = None  # the packed diagnostics of the last whole step

    def answer(self, inputs: np.ndarray) -> tuple[np.ndarray, bool]:
        """Returns the action, and whether the observation is far outside the log."""
        action, info, self.state = self._step(self._weights, self.state, inputs)
        self.finished = np.asarray(info)
        return np.asarray(action), bool(self.finished[Info.OUTSIDE])

    def answered(self) -> None:
        pass

    def info(self) -> Info | None:
        return None if self.finished is None else Info.unpack(self.finished, self._actions)


class _Ready(NamedTuple):
    state: Arrays
    info: np.ndarray | None = None  # of the step that led here


class _Update:
    """This is one step for the thread.

    It uses plain locks, since a future costs as much as the policy.
    """

    def __init__(self, before: _Ready) -> None:
        self.before = before
        self.inputs: np.ndarray | None = None
        self.outcome: _Ready | BaseException | None = None
        self.next: _Update | None = None  # made by the thread, off the action's path
        self.running = threading.Lock()
        self.running.acquire()

    def result(self) -> _Ready:
        with self.running:
            assert self.outcome
            if isinstance(self.outcome, BaseException):
                raise self.outcome
            return self.outcome


def _serve(programs: Programs, updates: "queue.SimpleQueue[_Update | None]") -> None:
    while update := updates.get():
        try:
            assert update.inputs is not None
            _, info, state = programs.step(programs.weights, update.before.state, update.inputs)
            ready = _Ready(state, np.asarray(info))
            update.next, update.outcome = _Update(ready), ready
        except BaseException as error:  # the control loop's thread raises it
            update.outcome = error
        update.running.release()


def _stop(thread: threading.Thread, updates: "queue.SimpleQueue[_Update | None]") -> None:
    updates.put(None)
    if thread is not threading.current_thread():
        thread.join()


class ActFirst:
    """Answers from the weights at hand, and leaves the update to a thread.

    While an update is under way, no other begins: those steps' updates are skipped and counted.
    """

    def __init__(self, programs: Programs, actions: int) -> None:
        self._programs, self._actions, self.late = programs, actions, 0
        self._updates: queue.SimpleQueue[_Update | None] = queue.SimpleQueue()
        self._running: _Update | None = None
        thread = threading.Thread(target=_serve, args=(programs, self._updates), daemon=True)
        thread.start()
        weakref.finalize(self, _stop, thread, self._updates)

    def begin(self, state: Arrays) -> None:
        if self._running:
            with self._running.running:  # so that the episode's first update is not late
                pass
        self._next, self._running = _Update(_Ready(state)), None
        self._inputs: np.ndarray | None = None
        self._skips = self._follows_skip = False
        self.finished: np.ndarray | None = None

    @property
    def state(self) -> Arrays:
        """Returns the newest state, once the update under way is done."""
        return (self._running.result() if self._running else self._next.before).state

    def answer(self, inputs: np.ndarray) -> tuple[np.ndarray, bool]:
        running, self._inputs, self._follows_skip = self._running, inputs, self._skips
        self._skips = running is not None and running.outcome is None
        if running and not self._skips:
            self._next = running.next or _Update(running.result())
            self.finished = self._next.before.info
        programs = self._programs
        if programs.interface and (self._skips or self._follows_skip):
            inputs[-1] = 1
        assert programs.answer
        found = np.asarray(programs.answer(programs.weights, self._next.before.state, inputs))
        return found[:-1], bool(found[-1])

    def answered(self) -> None:
        """Starts the update.

        This comes last, because the thread then competes for Python's lock.
        """
        if self._skips:
            self.late += 1
            return
        self._running = self._next
        self._running.inputs = self._inputs
        self._updates.put(self._running)

    def info(self) -> Info | None:
        """Returns the last diagnostics, once the update under way is done."""
        if self._running is None or self._inputs is None:
            return None
        packed, programs = self._running.result().info, self._programs
        if self._skips:
            state = self._running.before.state
            packed = np.asarray(programs.step(programs.weights, state, self._inputs)[1])
        info, unknown = Info.unpack(packed, self._actions), np.float32(math.nan)
        if self._skips:
            info = info.replace(
                imagined_return=unknown, gradient_norm=unknown, skipped=np.float32(1)
            )
        # The forecast at hand was then for an earlier observation.
        return info.replace(surprise=unknown) if self._skips or self._follows_skip else info
