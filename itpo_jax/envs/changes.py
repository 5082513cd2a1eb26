"""Changes a simulated plant, from its first step or in mid-episode, as wear or a fault would."""

import collections
import dataclasses
from typing import Any

import gymnasium
import numpy as np

from itpo_jax.core.errors import ItpoError, require, require_choice

# Each kind's numbers. An actuator is an index from 0, or `all`.
KINDS = {
    "weak": ("ACTUATOR", "FACTOR"),
    "dead": ("ACTUATOR",),
    "reversed": ("ACTUATOR",),
    "swapped": ("ACTUATOR", "ACTUATOR"),
    "offset": ("ACTUATOR", "SIZE"),
    "clipped": ("ACTUATOR", "SIZE"),
    "delay": ("STEPS",),
    "mass": ("FACTOR",),
    "friction": ("FACTOR",),
    "slope": ("DEGREES",),
    "slower": ("FACTOR",),
    "load": ("DEVIATIONS",),
}
_OF_BODIES, _OF_PLANTS = ("mass", "friction", "slope"), ("slower", "load")
FORMS = ", ".join(":".join([kind, *numbers]) for kind, numbers in KINDS.items())


@dataclasses.dataclass(frozen=True)
class Change:
    """Actions are measured from the middle of their range, in halves of it."""

    kind: str
    actuators: tuple[int, ...] = ()  # none means all
    size: float = 0.0
    step: int = 0  # the first that it acts on

    @classmethod
    def parse(cls, text: str) -> "Change":
        """Reads a change such as `weak:1:0.5`, or `dead:0@500` for one from step 500 on."""
        what, _, step = text.partition("@")
        kind, *words = what.split(":")
        require_choice("The change", kind, KINDS)
        try:
            named = list(zip(KINDS[kind], words, strict=True))
            actuators = [int(x) for name, x in named if name == "ACTUATOR" and x != "all"]
            size = sum(float(x) for name, x in named if name != "ACTUATOR")
            change = cls(kind, tuple(actuators), size, int(step or 0))
            positive = size > 0 or not {"FACTOR", "STEPS"} & {*KINDS[kind]}
            whole = len(actuators) == 2 or kind != "swapped"
            if not (np.isfinite(size) and positive and whole and change.step >= 0):
                raise ValueError(text)
        except ValueError as error:
            form = ":".join([kind, *KINDS[kind]])
            raise ItpoError(f"Write the change {text!r} as {form}, or {form}@STEP.") from error
        return change

    def applied(self, action: np.ndarray) -> np.ndarray:
        """Returns what the actuators make of an action in [-1, 1]."""
        action, some = action.copy(), list(self.actuators) or slice(None)
        match self.kind:
            case "weak" | "dead" | "reversed":
                action[some] *= {"weak": self.size, "dead": 0, "reversed": -1}[self.kind]
            case "swapped":
                action[some] = action[some][::-1]
            case "offset":
                action[some] += self.size
            case "clipped":
                action[some] = action[some].clip(-abs(self.size), abs(self.size))
        return action.clip(-1, 1)


class Changed(gymnasium.Wrapper):
    """Each episode begins on the plant as it was, and meets the change at its step."""

    def __init__(self, env: gymnasium.Env, change: Change) -> None:
        super().__init__(env)
        space: Any = env.action_space
        self._change, self._steps = change, 0
        self._middle, self._half = (space.high + space.low) / 2, (space.high - space.low) / 2
        self._queue = collections.deque[np.ndarray]()
        require(
            all(0 <= each < len(self._half) for each in change.actuators),
            f"The actuators are numbered from 0 to {len(self._half) - 1}.",
        )
        self._plant: Any = env.unwrapped
        needed = "model" if change.kind in _OF_BODIES else "load"
        require(
            change.kind not in (*_OF_BODIES, *_OF_PLANTS) or hasattr(self._plant, needed),
            f"{', '.join(_OF_BODIES)} change a MuJoCo body, and {', '.join(_OF_PLANTS)} one of our "
            f"small plants. This environment has no {change.kind}.",
        )
        self._before = [x.copy() for x in self._physics()]

    def _physics(self) -> list[np.ndarray]:
        """Returns the simulator's arrays that the change writes to."""
        plant = self._plant
        match self._change.kind:
            case "mass":  # of the first body, which is the torso
                return [plant.model.body_mass[1:2], plant.model.body_inertia[1:2]]
            case "friction":
                return [plant.model.geom_friction[:, 0]]
            case "slope":
                return [plant.model.opt.gravity]
            case "slower" | "load":
                return [getattr(plant, self._change.kind)]
        return []

    def _changed(self, before: np.ndarray) -> np.ndarray:
        kind, size = self._change.kind, self._change.size
        if kind == "slope":  # uphill, for a body that runs along x
            return np.asarray(before[2] * np.array([np.sin(x := np.radians(size)), 0, np.cos(x)]))
        return np.asarray(before + size if kind == "load" else before * size)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        for array, before in zip(self._physics(), self._before, strict=True):
            array[...] = before
        self._steps, delay = 0, round(self._change.size) if self._change.kind == "delay" else 0
        self._queue = collections.deque([0 * self._half] * (delay + 1), delay + 1)
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> Any:
        if self._steps == self._change.step:
            for array, before in zip(self._physics(), self._before, strict=True):
                array[...] = self._changed(before)
        self._queue.append((action - self._middle) / self._half)
        if self._steps >= self._change.step:
            action = self._middle + self._half * self._change.applied(self._queue[0])
        self._steps += 1
        return self.env.step(action)
