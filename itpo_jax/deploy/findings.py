"""Puts what a controller has found of its plant into words, and notices when the model is off."""

import numpy as np

from itpo_jax.core.info import Info
from itpo_jax.envs.spaces import Spaces

_DEAD, _NOTABLE_GAIN, _NOTABLE_OFFSET, _NOTABLE_DELAY = 0.15, 0.1, 0.05, 0.3
_LARGE_SURPRISE, _LASTING = 3.0, 30


def _of_actuator(index: int, gains: np.ndarray, offset: float, spaces: Spaces) -> list[str]:
    names = spaces.action_names or [f"actuator {i}" for i in range(len(gains))]
    source = int(np.abs(gains).argmax())
    gain, said = gains[source], []
    if abs(gain) < _DEAD:
        said.append("does not respond")
    else:
        if source != index:
            said.append(f"follows the command for {names[source]}")
        if gain < 0:
            said.append("is reversed")
        if abs(abs(gain) - 1) > _NOTABLE_GAIN:
            said.append(f"has {round(20 * abs(gain)) / 20:.0%} of its logged strength")
    if abs(offset) > _NOTABLE_OFFSET:
        half = (spaces.action_high[index] - spaces.action_low[index]) / 2
        said.append(f"is offset by {offset * half:+.2g}")
    name = names[index] if spaces.action_names else names[index].capitalize()
    return [f"{name} {' and '.join(said)}."] if said else []


def findings(info: Info, spaces: Spaces) -> tuple[str, ...]:
    """Returns one sentence for each change that the controller is acting on."""
    if info.gains is None or info.offsets is None or info.delay is None:
        return ()
    rows = enumerate(zip(np.asarray(info.gains), np.asarray(info.offsets), strict=True))
    said = [each for index, row in rows for each in _of_actuator(index, *row, spaces)]
    if info.delay > _NOTABLE_DELAY:
        said.append(f"Commands take effect {info.delay:.1f} steps late.")
    if info.corrected:
        said.append(
            "The plant moves otherwise than the model predicts, in a way that no actuator "
            "explains. Check its load and its friction."
        )
    return tuple(said)


class ErrorWatch:
    """Says once that the model's error has been large for a long time."""

    def __init__(self) -> None:
        self._count, self._said = 0, False

    def has_risen(self, surprise: float) -> bool:
        self._count = self._count + 1 if surprise > _LARGE_SURPRISE else max(self._count - 1, 0)
        if self._said or self._count < _LASTING:
            return False
        self._said = True
        return True
