"""Defines a PID controller as a base policy, whose gains can be improved and read out."""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from itpo_jax.agents.own import Policy
from itpo_jax.core.errors import ItpoError, require, suggestion
from itpo_jax.core.types import Array, Params
from itpo_jax.envs.spaces import Spaces, column_names

Column = int | str  # an index into the flat observation, or a name
_GAINS = ("kp", "ki", "kd")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Loop:
    """This is one action's controller, with its columns found and its bounds filled in."""

    kp: float
    ki: float
    kd: float
    measured: int
    setpoint: int | None
    target: float
    bias: float
    low: float
    high: float
    dt: float


@dataclasses.dataclass(frozen=True)
class PID:
    """A PID gives bias + kp·e + ki·∫e·dt - kd·dy/dt, where y is measured and e = setpoint - y.

    The integral is of the errors before this step, from 0 at an episode's start. Against windup, it
    stops where bias + ki·∫e·dt reaches a bound. Each argument is one value, or a sequence with one
    for each action. If the measurement falls as the action rises, the gains are negative.

    Attributes:
      kp: the proportional gain.
      ki: the integral gain. A gain of 0 stays 0.
      kd: the derivative gain, which acts on the measurement.
      measured: the column of y, by its name or its index.
      setpoint: the column of the set point. With None, the set point is `target`.
      target: a constant set point.
      bias: the action at no error.
      low: the lowest action. Default: the log's bound.
      high: the highest.
      dt: the time of one step, in the unit of the gains. With 1, they are per step.
    """

    kp: float | Sequence[float]
    ki: float | Sequence[float] = 0.0
    kd: float | Sequence[float] = 0.0
    measured: Column | Sequence[Column] = 0
    setpoint: Column | Sequence[Column | None] | None = None
    target: float | Sequence[float] = 0.0
    bias: float | Sequence[float] = 0.0
    low: float | Sequence[float] | None = None
    high: float | Sequence[float] | None = None
    dt: float | Sequence[float] = 1.0

    @classmethod
    def parse(cls, text: str) -> Self:
        """Reads `kp=2,ki=0.1,measured=level,setpoint=wanted`, with a `;` between the actions."""
        known = {field.name: field.default for field in dataclasses.fields(cls)}
        loops = []
        for part in text.split(";"):
            loop = dict(known)
            for name, _, word in (pair.partition("=") for pair in part.split(",")):
                name, word = name.strip(), word.strip()
                require(name in known, f"A PID has no {name!r}.{suggestion(name, known)}")
                try:
                    is_column = name in ("measured", "setpoint")
                    loop[name] = (
                        (int(word) if word.isdecimal() else word) if is_column else float(word)
                    )
                except ValueError as error:
                    raise ItpoError(f"The PID's {name} must be a number; got {word!r}.") from error
            require(loop["kp"] is not dataclasses.MISSING, "Each loop of a PID needs its kp.")
            loops.append(loop)
        columns: dict[str, Any] = {name: tuple(loop[name] for loop in loops) for name in known}
        return cls(**columns)

    @classmethod
    def of(cls, loops: Sequence[Loop]) -> Self:
        columns = {name: tuple(vars(loop)[name] for loop in loops) for name in vars(loops[0])}
        return cls(**{name: x if loops[1:] else x[0] for name, x in columns.items()})

    def loops(self, spaces: Spaces) -> tuple[Loop, ...]:
        """Returns each action's controller for a log, or refuses one that does not fit it."""
        size, columns = spaces.action_size, {}
        for name, value in vars(self).items():
            single = isinstance(value, str) or not np.iterable(value)
            columns[name] = [value] * size if single else list(value)
            require(
                len(columns[name]) == size and (size == 1 or name != "measured" or not single),
                f"The log has {size} actions, so the PID's {name} needs a value for each.",
            )
        return tuple(
            _loop({name: each[index] for name, each in columns.items()}, index, spaces)
            for index in range(size)
        )


def _column(column: Any, names: Sequence[str]) -> int:
    if isinstance(column, numbers.Integral) and 0 <= int(column) < len(names):
        return int(column)
    require(
        column in names,
        f"The PID reads the column {column!r}, which the observation lacks. Give an index from 0, "
        f"or one of: {', '.join(names)}. For a constant set point, give `target`.",
    )
    return names.index(column)


def _loop(given: dict[str, Any], index: int, spaces: Spaces) -> Loop:
    names, setpoint = column_names(spaces.layout), given.pop("setpoint")
    measured = _column(given.pop("measured"), names)
    bounds = {"low": spaces.action_low[index], "high": spaces.action_high[index]}
    given |= {name: bound for name, bound in bounds.items() if given[name] is None}
    for name, x in given.items():
        fine = isinstance(x, numbers.Real) and math.isfinite(x)
        require(fine, f"The PID's {name} must be a finite number; got {x!r:.100}.")
    require(
        given["low"] <= given["high"] and given["dt"] > 0 and any(given[x] for x in _GAINS),
        "A PID needs a gain that is not 0, `low` below `high`, and a `dt` above 0.",
    )
    return Loop(
        measured=measured,
        setpoint=None if setpoint is None else _column(setpoint, names),
        **{name: float(x) for name, x in given.items()},
    )


def as_policy(loops: Sequence[Loop]) -> Policy:
    """Returns the PID as a policy, whose weights are its gains that are not 0.

    Its state is each loop's ∫e·dt. With a derivative, each last measurement and a 1 follow.
    """
    size, derives = len(loops), any(loop.kd for loop in loops)

    def error(loop: Loop, s: Array) -> Array:
        return (loop.target if loop.setpoint is None else s[loop.setpoint]) - s[loop.measured]

    def apply(gains: Any, s: Array, state: Array) -> Array:
        actions = []
        for index, (loop, own) in enumerate(zip(loops, gains, strict=True)):
            terms = {"kp": error(loop, s), "ki": state[index]}
            if derives:
                terms["kd"] = state[-1] * (state[size + index] - s[loop.measured]) / loop.dt
            action = loop.bias + sum(gain * terms[name] for name, gain in own.items())
            actions.append(jnp.clip(action, loop.low, loop.high))
        return jnp.stack(actions)

    def advance(state: Array, s: Array, action: Array) -> Array:
        after = []
        for index, loop in enumerate(loops):
            ends = [(x - loop.bias) / loop.ki if loop.ki else 0.0 for x in (loop.low, loop.high)]
            after.append(jnp.clip(state[index] + loop.dt * error(loop, s), min(ends), max(ends)))
        if derives:
            after += [*(s[loop.measured] for loop in loops), jnp.ones(())]
        return jnp.stack(after)

    gains = [{x: np.float32(vars(loop)[x]) for x in _GAINS if vars(loop)[x]} for loop in loops]
    return Policy(apply, gains, advance=advance, state_size=size + derives * (size + 1))


def with_gains(loops: Sequence[Loop], gains: Params) -> list[Loop]:
    pairs: Any = zip(loops, gains, strict=True)
    return [
        dataclasses.replace(x, **{k: float(f"{v:.5g}") for k, v in own.items()}) for x, own in pairs
    ]
