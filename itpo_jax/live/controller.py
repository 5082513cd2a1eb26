"""The stateful wrapper for a user's own control loop."""

import math
import numbers
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from itpo_jax.core.errors import ItpoError, require, warn
from itpo_jax.core.info import Info
from itpo_jax.core.settings import require_seed
from itpo_jax.envs.spaces import Spaces
from itpo_jax.live.log import Log, Step
from itpo_jax.live.programs import Programs
from itpo_jax.live.returns import FEWEST, Returns
from itpo_jax.live.stepping import ActFirst, InOrder

_RECALLED = 1000  # episodes of a log


class Controller:
    """NumPy in and out, in the environment's units.

    Get one from `load_controller` or `load_exported`.
    """

    def __init__(
        self,
        player: Programs,
        spaces: Spaces,
        log: str | os.PathLike[str] | None = None,
        base_returns: Sequence[float] | None = None,
    ) -> None:
        self._programs, self._spaces = player, spaces
        self._log = None if log is None else Log(log)
        self._stepping = ActFirst(player) if player.answer else InOrder(player)
        self._returns = _recalled(player, self._log, base_returns)
        self._steps: list[Step] = []
        self._on_base = self._lost = False
        self._compare()
        self._begin(0)
        if not player.compiling:  # once through, so that the first action is as quick as the rest
            self._stepping.answer(np.zeros(self._spaces.observation_size, np.float32))
            self._stepping.answered()
            self._begin(0)

    def reset(self, seed: int | None = 0) -> None:
        """Starts an episode: restores the trained weights and seeds the imagined noise.

        With None, the seed follows from the last one, as in Gymnasium.
        """
        seed = int(np.random.default_rng(self._seed).integers(2**31)) if seed is None else seed
        require_seed(seed)
        self._record(terminated=False, whole=False)
        self._begin(seed)

    def _begin(self, seed: int) -> None:
        self._seed, returns, players = seed, self._returns, self._programs.players
        self._on_base = players.base != players.adapted and (self._lost or returns.lacks_base)
        start, weights = self._programs.start, self._programs.weights
        self._stepping.begin(start(weights, np.int32(seed), np.bool_(self._on_base)))
        self._acted: tuple[np.ndarray, np.ndarray] | None = None  # and not yet observed
        self._total, self._whole, self._ended = 0.0, True, False
        self._watching = not self._on_base

    def act(self, observation: Any) -> np.ndarray:
        """Adapts the policy to this observation, and returns its action.

        With `act_first`, it returns the action at once, and adapts while you use it.
        """
        flat = self._flat(observation)
        if self._ended:
            self.reset(None)
        if self._acted is not None:
            require(self._log is None, "To keep a log, call `observe` after every `act`.")
            self._whole = False
        stepping = self._stepping
        action = self._spaces.from_unit(stepping.answer(flat))
        self._acted = flat, action.copy()
        if self._watching and stepping.finished is not None and stepping.finished[Info.FELL_BACK]:
            self._watching = False
            warn(
                "An observation is far outside the logged ones, so the base policy acts on it. "
                "`info.fell_back` marks each such step."
            )
        stepping.answered()
        return action

    def _flat(self, observation: Any) -> np.ndarray:
        flat = self._spaces.flatten(observation)
        if not math.isfinite(sum(flat.tolist())):
            raise ItpoError(f"The observation must be finite; got {flat}.")
        return flat

    def observe(
        self, observation: Any, reward: float, terminated: bool = False, truncated: bool = False
    ) -> None:
        """Tells what followed the last action, in the order that Gymnasium's `step` returns it.

        At an episode's end, it writes the episode to the log and counts its return. Once the
        controller's returns are clearly worse than the base policy's, that policy takes over.
        """
        if self._acted is None:
            raise ItpoError("There is no action to observe. Call `observe` once after each `act`.")
        if not (_is_number(reward) and math.isfinite(earned := np.asarray(reward).item())):
            raise ItpoError(f"The reward must be one finite number; got {reward!r:.200}.")
        flat = self._flat(observation)
        if self._log:
            self._steps.append(Step(*self._acted, earned, flat))
        self._acted, self._total = None, self._total + earned
        if terminated or truncated:
            self._record(terminated=bool(terminated), whole=self._whole)
            if self._whole and self._programs.players.base != self._programs.players.adapted:
                self._returns = self._returns.after(self._on_base, self._total)
                self._compare()
            self._ended = True

    def _compare(self) -> None:
        returns = self._returns
        if returns.adapting_loses != self._lost:
            self._lost = returns.adapting_loses
            verdict = "The base policy takes over" if self._lost else "Adapting resumes"
            warn(f"{verdict}: the controller has {returns.describe()}.")
        if returns.adapted and not returns.base:
            warn(
                f"The base policy plays {FEWEST} of the next episodes, so that the controller's "
                "returns can be compared with its own. Pass `base_returns` to spare them."
            )

    def _record(self, *, terminated: bool, whole: bool) -> None:
        if self._log and self._steps:
            players = self._programs.players
            player = players.base if self._on_base else players.adapted
            self._log.write(self._steps, terminated=terminated, whole=whole, player=player)
            self._steps = []

    @property
    def info(self) -> Info | None:
        """The diagnostics of this episode's last action.

        With `act_first`, this waits for the update under way.
        """
        info = self._stepping.info()
        if info is None or info.base_action is None:
            return info
        return info.replace(base_action=self._spaces.from_unit(np.asarray(info.base_action)))

    @property
    def late_updates(self) -> int:
        """With `act_first`: the updates skipped so far because the one before was not done."""
        return self._stepping.late


def _is_number(value: object) -> bool:
    if isinstance(value, numbers.Real):
        return True
    array = np.asarray(value) if hasattr(value, "shape") else np.empty(0)
    return array.size == 1 and array.dtype.kind in "biuf"


def _recalled(programs: Programs, log: Log | None, given: Sequence[float] | None) -> Returns:
    players, returns = programs.players, Returns()
    base = programs.base_returns if given is None else given
    require(
        np.ndim(base) == 1 and all(_is_number(x) and math.isfinite(x) for x in base),
        f"base_returns must be a list of finite returns, one for each episode; got {base!r:.200}.",
    )
    for player, total in [
        *((players.base, x) for x in base),
        *(log.returns(_RECALLED) if log else []),
    ]:
        if player in (players.base, players.adapted):
            returns = returns.after(player == players.base, float(total))
    return returns
