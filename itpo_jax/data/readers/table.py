"""Declares what every kind of table offers."""

from collections.abc import Collection, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from itpo_jax.data.columns import Where


class Contents(NamedTuple):
    arrays: dict[str, np.ndarray]  # by column
    where: Where
    cuts: np.ndarray | None = None  # the rows after which one is missing


class Table(Protocol):
    name: str  # of its file, for errors
    names: list[str]

    def holds_numbers(self, name: str) -> bool:
        """Returns whether a column has a number or a vector in each row, and not a picture."""

    def holds_dates(self, name: str) -> bool: ...

    def read(self, numbers: Sequence[str], others: Collection[str]) -> Contents | None:
        """Returns `numbers` as [rows, width] floats and `others` as they are, or None if empty."""
