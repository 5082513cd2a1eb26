"""Gives each temporary array a place in the scratch memory, which others use before and after."""

import collections
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from itpo_jax.native.graph import FLOAT

_ARRAY = re.compile(r"@(\d+),(\w+),(\d+)@")
_ALIGNMENT = 16  # elements


class Line(NamedTuple):
    text: str
    opens: bool = False  # a loop
    closes: bool = False


def array(number: int, dtype: np.dtype[Any], size: int) -> str:
    """Returns a stand-in for a new array's name. Flags and integers are all uint32_t."""
    return f"@{number},{'floats' if dtype == FLOAT else 'words'},{size}@"


def _lives(lines: Sequence[Line]) -> dict[tuple[str, ...], list[int]]:
    """Returns each array's first and last line. One from before a loop lasts to the loop's end."""
    lives: dict[tuple[str, ...], list[int]] = {}
    starts = []
    for at, line in enumerate(lines):
        for name in _ARRAY.findall(line.text):
            lives.setdefault(name, [at, at])[1] = at
        if line.opens:
            starts.append(at)
        elif line.closes:
            start = starts.pop()
            for life in lives.values():
                if life[0] <= start <= life[1]:
                    life[1] = at
    return lives


def placed(lines: Sequence[Line]) -> tuple[list[Line], collections.Counter[str]]:
    """Returns the lines with real names, and the elements that each kind of scratch needs."""
    places, needed = {}, collections.Counter[str]()
    taken: dict[str, list[tuple[int, int, int]]] = {"floats": [], "words": []}  # from, to, until
    for name, (first, last) in _lives(lines).items():
        kind, size, at = name[1], -(-int(name[2]) // _ALIGNMENT) * _ALIGNMENT, 0
        taken[kind] = sorted(each for each in taken[kind] if each[2] >= first)
        for begin, end, _ in taken[kind]:
            if at + size <= begin:
                break
            at = end
        taken[kind].append((at, at + size, last))
        places[name], needed[kind] = f"(s->{kind} + {at})", max(needed[kind], at + size)

    def named(line: Line) -> Line:
        return line._replace(text=_ARRAY.sub(lambda found: places[found.groups()], line.text))

    return list(map(named, lines)), needed
