"""Counts what a controller earns, and says when its base policy is to play."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from itpo_jax.core.errors import ItpoError, require
from itpo_jax.deploy.episode_log import EpisodeLog, episode_files, scores_in
from itpo_jax.deploy.programs import Programs
from itpo_jax.deploy.returns import FEWEST, End, Returns, Score, load_statistics

LONGEST_EPISODE = 1000  # steps with no end, after which a plant is taken to have no episodes
WINDOW = 250  # steps for each sample from then on
_RECALLED = 1000  # files of a log


class Supervisor:
    """The supervisor gives its messages for the user to `say`."""

    def __init__(
        self,
        programs: Programs,
        log: EpisodeLog | None,
        base_returns: Sequence[float] | None,
        say: Callable[[str], None],
    ) -> None:
        given = programs.base_returns if base_returns is None else base_returns
        values = np.asarray(given)
        require(
            values.ndim == 1 and values.dtype.kind in "iuf" and bool(np.isfinite(values).all()),
            "base_returns must be a list of finite returns, one for each episode; "
            f"got {given!r:.200}.",
        )
        load_statistics()
        self._players, self._say = programs.players, say
        self._returns = Returns.of_base(
            given, programs.base_limit if base_returns is None else None
        )
        self._patience, self._lost, self._announced = LONGEST_EPISODE, False, False
        for path in episode_files(log.folder)[-_RECALLED:] if log else ():
            try:
                for score in scores_in(path):
                    self._remember(score)
            except (ItpoError, OSError) as error:
                say(f"{error} Control goes on without it.")
        self._compare()
        self.begin()

    def begin(self) -> None:
        """Starts an episode."""
        self.on_base = self._base_is_due()
        self._steps = self._window_steps = 0
        self._total = self._window_total = 0.0
        self.whole = True  # one player has taken every step, and each was observed

    @property
    def player(self) -> str:
        return self._players.base if self.on_base else self._players.adapted

    def _base_is_due(self) -> bool:
        differ = self._players.base != self._players.adapted
        return differ and (self._lost or self._returns.lacks_base)

    def step(self, reward: float, end: End | None) -> Score | None:
        """Counts a step. Returns a score if it ends an episode or a window."""
        self._steps, self._window_steps = self._steps + 1, self._window_steps + 1
        self._total, self._window_total = self._total + reward, self._window_total + reward
        if end is not None:
            self._patience = max(self._patience, 2 * self._steps)
            whole = Score(self.player, self._total, self._steps, end)
            return self._count(whole) if self.whole else self.close_window()
        if self._steps < self._patience or self._window_steps < WINDOW:
            return None
        score, before = self.close_window(), self.on_base
        self.on_base = self._base_is_due()
        self.whole &= self.on_base == before
        return score

    def close_window(self) -> Score | None:
        """Counts the steps since the last score, if there are any."""
        score = Score(self.player, self._window_total, self._window_steps, End.UNFINISHED)
        return self._count(score) if score.steps else None

    def _count(self, score: Score) -> Score:
        self._window_steps, self._window_total = 0, 0.0
        self._remember(score)
        self._compare()
        return score

    def _remember(self, score: Score) -> None:
        base, adapted = self._players.base, self._players.adapted
        if base != adapted and score.player in (base, adapted) and math.isfinite(score.total):
            self._returns = self._returns.after(score.player == base, score)
            if score.end is not End.UNFINISHED:
                self._patience = max(self._patience, 2 * score.steps)

    def _compare(self) -> None:
        returns = self._returns
        if returns.compared.adapting_loses != self._lost:
            self._lost = not self._lost
            outcome = "The base policy takes over" if self._lost else "Adapting resumes"
            self._say(f"{outcome}: the controller has {returns.describe()}.")
        if returns.compared.adapted and not returns.compared.base and not self._announced:
            self._announced = True
            spare = " Pass `base_returns` to spare them." * (returns.unit == "episodes")
            self._say(
                f"The base policy plays {FEWEST} of the next {returns.unit}, so that what the "
                f"controller earns can be compared with its own.{spare}"
            )
