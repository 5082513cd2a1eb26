"""Takes a step in either order: the update before the action, or the action before the update."""

import math
import queue
import threading
import weakref
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from itpo_jax.core.info import Info
from itpo_jax.deploy.host import HostProgram
from itpo_jax.deploy.programs import Arrays, Programs


class InOrder:
    late = 0

    def __init__(self, programs: Programs) -> None:
        self._step, self._weights = programs.step, programs.weights

    def begin(self, state: Arrays) -> None:
        self._state = state
        self.finished: np.ndarray | None = None  # the packed diagnostics of the last whole step

    def answer(self, observation: np.ndarray) -> np.ndarray:
        action, info, self._state = self._step(self._weights, self._state, observation)
        self.finished = np.asarray(info)
        return np.asarray(action)

    def answered(self) -> None:
        pass

    def info(self) -> Info | None:
        return None if self.finished is None else Info.unpack(self.finished)


class _Ready(NamedTuple):
    state: Arrays
    answer: Callable[[np.ndarray], np.ndarray]
    info: np.ndarray | None = None  # of the step that led here


class _Update:
    """This is one step for the thread.

    It uses plain locks, since a future costs as much as the policy.
    """

    def __init__(self, before: _Ready) -> None:
        self.before = before
        self.observation: np.ndarray | None = None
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


def _ready(programs: Programs, state: Arrays, info: np.ndarray | None = None) -> _Ready:
    answer, weights = programs.answer, programs.weights
    assert answer
    if isinstance(answer, HostProgram):
        return _Ready(state, answer.given([*weights, *state]), info)
    return _Ready(state, lambda observation: np.asarray(answer(weights, state, observation)), info)


def _serve(programs: Programs, updates: "queue.SimpleQueue[_Update | None]") -> None:
    while update := updates.get():
        try:
            assert update.observation is not None
            _, info, state = programs.step(
                programs.weights, update.before.state, update.observation
            )
            ready = _ready(programs, state, np.asarray(info))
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

    def __init__(self, programs: Programs) -> None:
        self._programs, self.late = programs, 0
        self._updates: queue.SimpleQueue[_Update | None] = queue.SimpleQueue()
        self._running: _Update | None = None
        thread = threading.Thread(target=_serve, args=(programs, self._updates), daemon=True)
        thread.start()
        weakref.finalize(self, _stop, thread, self._updates)

    def begin(self, state: Arrays) -> None:
        if self._running:
            with self._running.running:  # so that the episode's first update is not late
                pass
        self._next, self._running = _Update(_ready(self._programs, state)), None
        self._observation: np.ndarray | None = None
        self._skips = self._follows_skip = False
        self.finished: np.ndarray | None = None

    def answer(self, observation: np.ndarray) -> np.ndarray:
        running, self._observation, self._follows_skip = self._running, observation, self._skips
        self._skips = running is not None and running.outcome is None
        if running and not self._skips:
            self._next = running.next or _Update(running.result())
            self.finished = self._next.before.info
        return self._next.before.answer(observation)

    def answered(self) -> None:
        """Starts the update.

        This comes last, because the thread then competes for Python's lock.
        """
        if self._skips:
            self.late += 1
            return
        self._running = self._next
        self._running.observation = self._observation
        self._updates.put(self._running)

    def info(self) -> Info | None:
        """Returns the last diagnostics, once the update under way is done."""
        if self._running is None or self._observation is None:
            return None
        packed, programs = self._running.result().info, self._programs
        if self._skips:
            state = self._running.before.state
            packed = np.asarray(programs.step(programs.weights, state, self._observation)[1])
        info, unknown = Info.unpack(packed), np.float32(math.nan)
        if self._skips:
            info = info.replace(
                imagined_return=unknown, gradient_norm=unknown, skipped=np.float32(1)
            )
        # The forecast at hand was then for an earlier observation.
        return info.replace(surprise=unknown) if self._skips or self._follows_skip else info
