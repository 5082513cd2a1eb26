"""Defines the stateful wrapper for a user's own control loop."""

import math
import numbers
import os
import threading
import weakref
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from itpo_jax.core.errors import ItpoError, require, warn
from itpo_jax.core.goals import Goals
from itpo_jax.core.info import Info
from itpo_jax.core.settings import require_seed
from itpo_jax.deploy.episode_log import EpisodeLog, Step
from itpo_jax.deploy.fallback import Fallback, as_function
from itpo_jax.deploy.findings import ErrorWatch, findings
from itpo_jax.deploy.programs import Programs
from itpo_jax.deploy.recorder import Recorder
from itpo_jax.deploy.returns import End, Score
from itpo_jax.deploy.stepping import ActFirst, InOrder
from itpo_jax.deploy.supervisor import Supervisor
from itpo_jax.envs.spaces import Before, Spaces

LARGEST = 1e15  # beyond it, a number is a code for "no reading", and its square nears overflow


class _Turn:
    """Lets one thread at a time into a controller, and warns once its state is whole again."""

    def __init__(self) -> None:
        self._lock, self._process = threading.RLock(), os.getpid()
        self.messages: list[str] = []

    def __enter__(self) -> None:
        if os.getpid() != self._process:
            raise ItpoError(
                "A controller cannot be used after a fork. Load it in the process that uses it, "
                "and start that with multiprocessing's 'spawn'."
            )
        self._lock.acquire()

    def __exit__(self, *_: object) -> None:
        messages = [self.messages.pop(0) for _ in range(len(self.messages))]
        self._lock.release()
        for message in messages:
            warn(message)


class Controller:
    """A controller takes and returns NumPy arrays, in the environment's units.

    Get one from `load_controller` or `load_exported`. As a context manager, it closes its log.
    """

    def __init__(
        self,
        player: Programs,
        spaces: Spaces,
        log: str | os.PathLike[str] | None = None,
        base_returns: Sequence[float] | None = None,
        fallback: Fallback | None = None,
    ) -> None:
        self._programs, self._spaces, self._turn = player, spaces, _Turn()
        require(
            fallback is None or player.interface is not None,
            "This file is from an earlier release, and takes no fallback. Export it again.",
        )
        self._fallback = None if fallback is None else as_function(fallback, spaces)
        self._goal = np.array(player.interface.goal if player.interface else (), np.float32)
        self._errors, self._keeps_plant = ErrorWatch(), False
        folder = None if log is None else EpisodeLog(log)
        with self._turn:
            self._supervisor = Supervisor(player, folder, base_returns, self._turn.messages.append)
            self._recorder = Recorder(folder) if folder else None
            self._logging, self._unobserved = folder is not None, False
            if self._recorder:
                weakref.finalize(self, self._recorder.close)  # also at the interpreter's exit
            self._stepping = (ActFirst if player.answer else InOrder)(player, spaces.action_size)
            self._begin(0)
            # Once through, so that the first action is as quick as the rest.
            if not player.compiling:
                self._stepping.answer(self._inputs(np.zeros(spaces.state_size, np.float32)))
                self._stepping.answered()
                self._begin(0)

    def reset(self, seed: int | None = 0, *, keep_plant: bool = False) -> None:
        """Starts an episode: restores the trained weights and seeds the imagined noise.

        With None, the seed follows from the last one, as in Gymnasium. With `keep_plant`, what the
        controller has learned of its plant carries over, also into episodes that begin by
        themselves after `observe` has seen an end.
        """
        with self._turn:
            seed = int(np.random.default_rng(self._seed).integers(2**31)) if seed is None else seed
            require_seed(seed)
            self._record(self._supervisor.close_window(), End.UNFINISHED)
            self._keeps_plant = keep_plant
            self._begin(seed)

    def _begin(self, seed: int) -> None:
        self._seed, self._ended = seed, False
        self._supervisor.begin()
        self._acted: tuple[np.ndarray, np.ndarray] | None = None  # and not yet observed
        self._before: Before = None  # with the action that the plant really got
        self._last = np.full(self._spaces.action_size, math.nan, np.float32)  # that, in [-1, 1]
        self._missed = self._refused = self._fell_back = False
        self._start_player(self._keeps_plant)

    def _start_player(self, keep_plant: bool) -> None:
        self._on_base, programs = self._supervisor.on_base, self._programs
        state = list(
            programs.start(programs.weights, np.int32(self._seed), np.bool_(self._on_base))
        )
        if keep_plant and programs.interface:
            old = self._stepping.state
            for place in programs.interface.lasting:
                state[place] = old[place]
        self._stepping.begin(state)

    def set_goal(self, goal: Any) -> None:
        """Gives the objective's reward this goal, from the next action on and across episodes."""
        with self._turn:
            goals = self._programs.interface.goals if self._programs.interface else Goals()
            self._goal = goals.to_unit(goal)
            if caution := goals.unsupported(np.asarray(goal, float)):
                self._turn.messages.append(caution)

    def _inputs(self, state: np.ndarray) -> np.ndarray:
        if self._programs.interface is None:
            return state
        return np.concatenate([state, self._last, self._goal, [self._missed]], dtype=np.float32)

    def act(self, observation: Any) -> np.ndarray:
        """Adapts the policy to this observation, and returns its action.

        The action is always finite and within its bounds. With `act_first`, it comes at once, and
        the policy adapts while you use it.
        """
        with self._turn:
            flat, state = self._read(observation, refuse=self._fallback is None)
            if self._ended:
                self.reset(None, keep_plant=self._keeps_plant)
            if self._supervisor.on_base != self._on_base:
                self._start_player(keep_plant=True)
            if self._acted is not None:
                self._miss_a_step()
            if state is None:
                self._acted, self._before, self._missed = None, None, True
                self._supervisor.whole = False
                return self._fall_back(observation, "is impossible")
            stepping, state = self._stepping, self._spaces.with_history(state, self._before)
            unit, outside = stepping.answer(self._inputs(state))
            if outside and self._fallback:
                action = self._fall_back(observation, "is far outside the logged ones")
            else:
                action = self._spaces.from_unit(unit)
                if not math.isfinite(sum(action.tolist())):
                    raise ItpoError(f"The policy has no finite action for the observation {flat}.")
                self._last = unit
            self._acted, self._missed = (flat, action.copy()), False
            self._before = state, self._acted[1]
            if (info := stepping.finished) is not None:
                self._notice(info)
            stepping.answered()
            return action

    def _fall_back(self, observation: Any, reason: str) -> np.ndarray:
        assert self._fallback and self._programs.interface
        action = self._fallback(observation)
        unit, largest = self._spaces.to_unit(action), self._programs.interface.largest_change
        if largest and (np.abs(unit - self._last) > largest).any():
            unit = unit.clip(self._last - largest, self._last + largest).astype(np.float32)
            action = self._spaces.from_unit(unit)
        self._last = unit
        if not self._fell_back:
            self._fell_back = True
            self._turn.messages.append(f"An observation {reason}, so the fallback acts on it.")
        return action

    def _notice(self, packed: np.ndarray) -> None:
        """Tells, once each, of an observation outside the log and of a model that is off."""
        if packed[Info.FELL_BACK] and not (self._fell_back or self._on_base):
            self._fell_back = True
            self._turn.messages.append(
                "An observation is far outside the logged ones, so the base policy acts on it, or "
                "the recent action is held if a sensor seems dead. `info.fell_back` marks each "
                "such step."
            )
        if self._errors.has_risen(packed[Info.SURPRISE]):
            found = findings(Info.unpack(packed, self._spaces.action_size), self._spaces)
            cause = " ".join(found) or "Check the sensors, or train again on recent rows."
            self._turn.messages.append(
                f"The model's error has risen, and stays far above that on the log. {cause}"
            )

    def _read(self, observation: Any, refuse: bool) -> tuple[np.ndarray, np.ndarray | None]:
        """Returns the observation as a vector, and in its smooth coordinates if it is possible."""
        flat = state = self._spaces.flatten(observation)
        if self._spaces.coordinates:
            with np.errstate(all="ignore"):
                state = self._spaces.coordinates.encode(flat)
        if sum(map(abs, state.tolist())) < LARGEST and (
            not self._spaces.coordinates or np.abs(flat).max() < 1e4 * LARGEST
        ):
            return flat, state
        require(
            not refuse,
            f"The observation must be finite, not masked, and below {LARGEST:g}; got {flat}.",
        )
        return flat, None

    def _miss_a_step(self) -> None:
        """The log needs no mark, since its last successor is then not the next row."""
        self._supervisor.whole, self._acted = False, None
        if self._logging and not (self._refused or self._unobserved):
            self._unobserved = True
            self._turn.messages.append("A step is not logged. Call `observe` after every `act`.")
        self._refused = False

    def observe(
        self,
        observation: Any,
        reward: float,
        terminated: bool = False,
        truncated: bool = False,
        *,
        action: Any = None,
    ) -> None:
        """Tells what followed the last action, in the order that Gymnasium's `step` returns it.

        `action` is the one that was really applied, where a limiter or an operator changed it.
        The step is logged and its reward counted. Once the controller earns clearly less than the
        base policy, that policy takes over. After a refusal, the log is cut and control goes on.
        """
        with self._turn:
            self._refused = True
            if self._missed:  # the fallback acted on an impossible observation: nothing is logged
                self._ended = _flag("terminated", terminated) or _flag("truncated", truncated)
                return
            if self._acted is None:
                raise ItpoError(
                    "There is no action to observe. Call `observe` once after each `act`."
                )
            failed, cut = _flag("terminated", terminated), _flag("truncated", truncated)
            flat, state = self._read(observation, refuse=self._fallback is None)
            if state is None:
                self._ended = failed or cut
                return
            earned = _reward(reward)
            before, commanded = self._acted
            applied = commanded if action is None else self._spaces.flatten_action(action)
            if not sum(map(abs, applied.tolist())) < LARGEST:
                raise ItpoError(f"The action must be finite; got {applied}.")
            if action is not None and (applied != commanded).any() and self._before:
                self._before, self._last = (self._before[0], applied), self._spaces.to_unit(applied)
            self._acted, self._refused, self._ended = None, False, failed or cut
            if self._logging and self._recorder:
                step = Step(before, applied, np.asarray(earned, np.float32), flat)
                self._recorder.add(step, self._supervisor.player)
            end = End.TERMINATED if failed else End.TRUNCATED if cut else None
            self._record(self._supervisor.step(earned, end), end)

    def _record(self, score: Score | None, end: End | None) -> None:
        if self._logging and (recorder := self._recorder):
            if score:
                recorder.count(score)
            if end is not None:
                recorder.end(end)
            if trouble := recorder.trouble():
                self._turn.messages.append(trouble)

    def close(self) -> None:
        """Writes what the log still lacks, and ends it. The controller can go on acting."""
        with self._turn:
            if self._logging:
                self._record(self._supervisor.close_window(), None)
            self._logging = False
            if self._recorder:
                self._recorder.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def info(self) -> Info | None:
        """Returns the diagnostics of this episode's last action.

        With `act_first`, this waits for the update under way.
        """
        with self._turn:
            info = self._stepping.info()
            if info is None or info.base_action is None:
                return info
            return info.replace(
                base_action=self._spaces.from_unit(np.asarray(info.base_action)),
                findings=findings(info, self._spaces),
            )

    @property
    def late_updates(self) -> int:
        """Returns how many updates `act_first` has skipped because the one before was not done."""
        return self._stepping.late

    @property
    def period(self) -> float | None:
        """Returns the seconds between two steps of the training log, if that had a clock."""
        return self._spaces.period


def _scalar(value: object) -> float:
    """Returns NaN for anything but one number."""
    if isinstance(value, numbers.Real):
        try:
            return float(value)
        except OverflowError:  # Python's integers have no bound
            return math.nan
    array = np.asarray(value) if hasattr(value, "shape") else np.empty(0)
    plain = array.size == 1 and array.dtype.kind in "biuf" and not np.ma.is_masked(value)
    return float(array.item()) if plain else math.nan


def _reward(value: object) -> float:
    if not abs(number := _scalar(value)) < LARGEST:
        raise ItpoError(
            f"The reward must be one finite number below {LARGEST:g}; got {value!r:.200}."
        )
    return number


def _flag(name: str, value: object) -> bool:
    if (number := _scalar(value)) not in (0, 1):
        raise ItpoError(
            f"`{name}` must be True or False; got {value!r:.200}. Old Gym's `step` returns `info` "
            "where Gymnasium's has `truncated`: leave that out."
        )
    return bool(number)
