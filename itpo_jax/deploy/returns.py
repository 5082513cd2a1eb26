"""Tests whether one policy's real episodes are clearly worse than another's."""

import dataclasses
import enum
import importlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

FEWEST = 3  # episodes of each
RECENT = 10
_LEVEL = 0.025


def load_statistics() -> None:
    """Imports SciPy's tests now. At their first use, that would stall a control loop."""
    importlib.import_module("scipy.stats")


def clearly_worse(returns: Sequence[float], than: Sequence[float], level: float = _LEVEL) -> bool:
    """Returns whether Welch's one-sided test finds the first mean below the second."""
    if min(len(returns), len(than)) < 2:
        return False
    moments = [(np.mean(each), np.std(each, ddof=1), len(each)) for each in (returns, than)]
    test = scipy.stats.ttest_ind_from_stats(
        *moments[0], *moments[1], equal_var=False, alternative="less"
    )
    return bool(test.pvalue < level)


class End(enum.IntEnum):
    TERMINATED = 0
    TRUNCATED = 1
    UNFINISHED = 2  # by a reset, or because a window of steps is full


class Score(NamedTuple):
    """A score is what one policy earned in an episode or in a window of steps."""

    player: str
    total: float
    steps: int
    end: End


@dataclasses.dataclass(frozen=True)
class _Samples:
    base: tuple[float, ...] = ()
    adapted: tuple[float, ...] = ()

    def after(self, on_base: bool, value: float) -> "_Samples":
        if on_base:
            return _Samples((*self.base, value)[-RECENT:], self.adapted)
        return _Samples(self.base, (*self.adapted, value)[-RECENT:])

    @property
    def adapting_loses(self) -> bool:
        enough = min(len(self.base), len(self.adapted)) >= FEWEST
        return enough and clearly_worse(self.adapted, self.base)


@dataclasses.dataclass(frozen=True)
class Returns:
    """This keeps what a controller and its base policy have earned lately, in two measures.

    Whole episodes under one step limit are compared by their returns. All else is compared by its
    reward per step.
    """

    episodes: _Samples = _Samples()
    windows: _Samples = _Samples()
    limit: int | None = None  # the steps after which those episodes are truncated
    windows_in_a_row: int = 0

    @classmethod
    def of_base(cls, returns: Sequence[float], limit: int | None) -> "Returns":
        return cls(_Samples(tuple(map(float, returns))[-RECENT:]), limit=limit)

    def after(self, on_base: bool, score: Score) -> "Returns":
        episodes, limit = self.episodes, self.limit
        truncated = score.end is End.TRUNCATED
        other = limit is not None and (score.steps > limit or (truncated and score.steps < limit))
        if score.end is End.UNFINISHED or (other and episodes.adapted):
            windows = self.windows.after(on_base, score.total / score.steps)
            return Returns(episodes, windows, limit, self.windows_in_a_row + 1)
        if other:  # the base policy's earlier episodes had another limit
            episodes, limit = _Samples(), None
        limit = score.steps if truncated else limit
        return Returns(episodes.after(on_base, score.total), self.windows, limit)

    @property
    def _by_windows(self) -> bool:
        """Returns whether to compare windows.

        One episode cut short among whole ones changes nothing.
        """
        often = self.windows_in_a_row > bool(self.episodes.adapted)
        return often and not self.episodes.adapting_loses

    @property
    def compared(self) -> _Samples:
        return self.windows if self._by_windows else self.episodes

    @property
    def lacks_base(self) -> bool:
        """Returns whether the base policy is due a turn, to give something to compare with."""
        return len(self.compared.base) < min(len(self.compared.adapted), FEWEST)

    @property
    def unit(self) -> str:
        return "stretches of steps" if self._by_windows else "episodes"

    def describe(self) -> str:
        both = self.compared.adapted, self.compared.base
        adapted, base = (f"{np.mean(x or [np.nan]):.5g} over {len(x)}" for x in both)
        what = "reward per step" if self._by_windows else "return"
        return f"a mean {what} of {adapted} {self.unit}, against the base policy's {base}"
