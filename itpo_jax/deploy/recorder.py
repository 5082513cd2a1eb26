"""Writes the episode log from a thread, so that no fault of the disk reaches the control loop."""

import os
import threading
import time
from pathlib import Path

import numpy as np

from itpo_jax.core.errors import warn
from itpo_jax.deploy.episode_log import Arrays, EpisodeLog, Step, piece, write_piece
from itpo_jax.deploy.returns import End, Score

PIECE_ROWS = 1000
SAVE_EVERY_SECONDS = 10.0  # the piece under way is written anew this often
MOST_WAITING_BYTES = 1 << 28
_PATIENCE_SECONDS = 5.0


def _size(arrays: Arrays) -> int:
    return 2048 + sum(array.nbytes for array in arrays.values())


class _Writer:
    """Writes pieces in order. One that cannot be written waits, and is tried again."""

    def __init__(self) -> None:
        self.waiting: dict[Path, Arrays] = {}
        self.error: str | None = None  # of the last attempt
        self._bytes = self._asked = self._answered = 0
        self._closed = self._stuck = False
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def submit(self, path: Path, arrays: Arrays) -> bool:
        """Returns whether there was room for it."""
        with self._changed:
            more = _size(arrays) - (_size(self.waiting[path]) if path in self.waiting else 0)
            if fits := path in self.waiting or self._bytes + more <= MOST_WAITING_BYTES:
                self.waiting[path], self._bytes = arrays, self._bytes + more
            self._asked += 1
            self._changed.notify_all()
        return fits

    def settle(self) -> None:
        """Waits until all that was submitted has been tried, unless the disk hangs."""
        with self._changed:
            patience = 0 if self._stuck else _PATIENCE_SECONDS
            self._stuck = not self._changed.wait_for(
                lambda: self._answered == self._asked, patience
            )

    def _serve(self) -> None:
        while not self._closed:
            with self._changed:
                retry = SAVE_EVERY_SECONDS if self.waiting else None
                self._changed.wait_for(lambda: self._closed or self._asked > self._answered, retry)
                asked = self._asked
            self._write_all()
            with self._changed:
                self._answered, self._stuck = asked, False
                self._changed.notify_all()

    def _write_all(self) -> None:
        while True:
            with self._changed:
                path, arrays = next(iter(self.waiting.items()), (None, {}))
            if path is None:
                self.error = None
                return
            try:
                write_piece(path, arrays)
            except Exception as error:  # nothing may end this thread
                self.error = str(error) or repr(error)
                return
            with self._changed:
                if self.waiting[path] is arrays:
                    self._bytes -= _size(self.waiting.pop(path))

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        if self._thread is not threading.current_thread():  # as it can be in a garbage collection
            self._thread.join(6 * _PATIENCE_SECONDS)
        if not self._thread.is_alive():
            self._write_all()


class Recorder:
    """Gathers steps into pieces, and hands each to the writer as it grows."""

    def __init__(self, log: EpisodeLog) -> None:
        self._log, self._writer, self._process = log, _Writer(), os.getpid()
        self._first: Path | None = None  # of the episode under way
        self._buffer: Step | None = None
        self._rows = self._part = self._lost = 0
        self._scores: list[Score] = []
        self._player, self._saved, self._reported = "", time.monotonic(), (False, False)

    def add(self, step: Step, player: str) -> None:
        if self._buffer is None:
            self._buffer = Step(*(np.empty((PIECE_ROWS, *x.shape), x.dtype) for x in step))
        if self._rows == len(self._buffer.rewards):  # only now, since an end needs a last row
            self._save(None, last=True)
            self._part += 1
        elif time.monotonic() - self._saved > SAVE_EVERY_SECONDS:
            self._save(None, last=False)
        for column, value in zip(self._buffer, step, strict=True):
            column[self._rows] = value
        self._rows, self._player = self._rows + 1, player

    def count(self, score: Score) -> None:
        """Stores a score with the last step, for a restarted controller to recall."""
        self._scores.append(score)

    def end(self, end: End) -> None:
        """Ends the episode, and waits briefly until it is on the disk."""
        self._save(end, last=True)
        self._first, self._part = None, 0
        self._writer.settle()

    def _save(self, end: End | None, *, last: bool) -> None:
        if self._rows and self._buffer:
            self._first = path = self._first or self._log.new_episode()
            path = path.with_stem(f"{path.stem}-{self._part:04}") if self._part else path
            steps = Step(*(column[: self._rows] for column in self._buffer))
            if not self._writer.submit(path, piece(steps, self._player, end, self._scores)):
                self._lost += self._rows * last
        self._saved = time.monotonic()
        if last:
            self._rows, self._scores = 0, []

    def trouble(self) -> str | None:
        """Returns what is wrong with the log, once each time that it begins."""
        error, before = self._writer.error, self._reported
        self._reported = error is not None, self._lost > 0
        if self._reported[1] > before[1]:
            return (
                f"Too many rows wait for {self._log.folder}. New ones are lost until there is room."
            )
        if self._reported[0] > before[0]:
            return (
                f"Cannot write the log in {self._log.folder} ({error}). Control goes on, and the "
                "rows wait in memory until they can be written."
            )
        return None

    def close(self) -> None:
        """Writes all that is left. It may be called again if that fails."""
        if os.getpid() != self._process:  # the rows are the parent's to write
            return
        self._save(End.UNFINISHED, last=True)
        self._writer.close()
        if left := self._lost + sum(len(x["rewards"]) for x in [*self._writer.waiting.values()]):
            warn(f"{left:,} rows are not written to {self._log.folder} ({self._writer.error}).")
