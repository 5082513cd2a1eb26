"""Defines the benchmark's file."""

import dataclasses
from typing import Any, ClassVar, TypeAlias

from itpo_jax.store.files import Record

Machine: TypeAlias = dict[str, str | int]
Part: TypeAlias = dict[str, Any]  # each has a layout of its own, which only its table reads


@dataclasses.dataclass(frozen=True, kw_only=True)
class Benchmark(Record):
    KIND: ClassVar[str] = "benchmark"
    machine: Machine
    rounds: int
    quick: bool
    parts: dict[str, Part]
