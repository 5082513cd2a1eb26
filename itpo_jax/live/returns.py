"""Whether one policy's real episodes are clearly worse than another's."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy

FEWEST = 3  # episodes of each
RECENT = 10
_LEVEL = 0.025


def clearly_worse(returns: Sequence[float], than: Sequence[float], level: float = _LEVEL) -> bool:
    """By Welch's one-sided test."""
    if min(len(returns), len(than)) < 2:
        return False
    counts = np.array([len(returns), len(than)])
    squares = np.array([np.var(returns, ddof=1), np.var(than, ddof=1)]) / counts
    gap = np.mean(than) - np.mean(returns)
    if not squares.any():
        return bool(gap > 0)
    freedom = squares.sum() ** 2 / (squares**2 / (counts - 1)).sum()
    return bool(gap > scipy.special.stdtrit(freedom, 1 - level) * np.sqrt(squares.sum()))


@dataclasses.dataclass(frozen=True)
class Returns:
    """The recent returns of a controller and of its base policy."""

    base: tuple[float, ...] = ()
    adapted: tuple[float, ...] = ()

    def after(self, on_base: bool, total: float) -> "Returns":
        if on_base:
            return Returns((*self.base, total)[-RECENT:], self.adapted)
        return Returns(self.base, (*self.adapted, total)[-RECENT:])

    @property
    def lacks_base(self) -> bool:
        """Whether the base policy is due an episode, so that there is something to compare with."""
        return len(self.base) < min(len(self.adapted), FEWEST)

    @property
    def adapting_loses(self) -> bool:
        enough = min(len(self.base), len(self.adapted)) >= FEWEST
        return enough and clearly_worse(self.adapted, self.base)

    def describe(self) -> str:
        adapted, base = (f"{np.mean(x):.5g} over {len(x)}" for x in (self.adapted, self.base))
        return f"a mean return of {adapted} episodes, against the base policy's {base}"
