"""Keeps the tables of agents, samplers, planners and readers, to which other packages can add."""

import importlib.metadata
import re
from collections.abc import Callable, Iterator, Mapping
from typing import ClassVar, TypeVar

from itpo_jax.core.errors import require, warn

T = TypeVar("T")


class Table(Mapping[str, T]):
    """A table has our entries, and those of the entry points in the group `itpo_jax.<kind>s`.

    Those are loaded at the first use that could see them, and never by an import. So their
    modules can import ours, in any order.
    """

    revision: ClassVar[int] = 0  # counts the additions to all tables

    def __init__(self, kind: str, entry: type, own: Mapping[str, T]) -> None:
        self.kind, self.entry, self._entries, self._loaded = kind, entry, dict(own), False

    def add(self, name: str, entry: T) -> None:
        require(
            isinstance(name, str) and bool(re.fullmatch(r"[a-z][a-z0-9_]*", name)),
            f"The {self.kind}'s name must be lower-case letters, digits and _; got {name!r}.",
        )
        require(
            isinstance(entry, self.entry),
            f"The {self.kind} {name} must be a {self.entry.__name__}; got {entry!r:.100}.",
        )
        require(
            self._entries.setdefault(name, entry) is entry,
            f"Another {self.kind} has the name {name}. Choose a new one.",
        )
        Table.revision += 1

    def _all(self) -> dict[str, T]:
        if not self._loaded:
            self._loaded = True
            for point in sorted(
                importlib.metadata.entry_points(group=f"itpo_jax.{self.kind}s"),
                key=lambda point: point.name,
            ):
                try:
                    self.add(point.name, point.load())
                except Exception as error:  # another package's fault must not stop all work
                    warn(f"The {self.kind} {point.name} of {point.value} is left out: {error}")
        return self._entries

    def __getitem__(self, name: str) -> T:
        return self._entries[name] if name in self._entries else self._all()[name]

    def __iter__(self) -> Iterator[str]:
        return iter(list(self._all()))

    def __len__(self) -> int:
        return len(self._all())


class Derived(Mapping[str, T]):
    """This mapping is made from tables at its first use, and again after one has grown."""

    def __init__(self, make: Callable[[], Mapping[str, T]]) -> None:
        self._make, self._revision = make, -1
        self._made: Mapping[str, T] = {}

    def _current(self) -> Mapping[str, T]:
        if self._revision != Table.revision:
            self._made = self._make()
            self._revision = Table.revision
        return self._made

    def __getitem__(self, name: str) -> T:
        return self._current()[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._current())

    def __len__(self) -> int:
        return len(self._current())
