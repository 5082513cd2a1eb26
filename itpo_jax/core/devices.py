"""Runs many members of one shape as one program, with `vmap` inside `shard_map`."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from itpo_jax.core.errors import ItpoError
from itpo_jax.core.memory import host_memory


@dataclasses.dataclass(frozen=True)
class Stack:
    """A stack lays `members` out over this host's devices. No member talks to another."""

    members: int

    @property
    def each(self) -> int:
        """Returns the number of members on one device."""
        return math.ceil(self.members / jax.local_device_count())

    @property
    def devices(self) -> list[jax.Device]:
        return list(jax.local_devices()[: math.ceil(self.members / self.each)])

    @property
    def size(self) -> int:
        """Returns the number of members, padding included."""
        return self.each * len(self.devices)

    @property
    def sharding(self) -> jax.NamedSharding:
        return jax.NamedSharding(jax.sharding.Mesh(self.devices, "members"), jax.P("members"))

    def put(self, trees: Sequence[Any]) -> Any:
        """Stacks one tree for each member on the devices. Copies of the last are the padding."""
        padded = [*trees, *[trees[-1]] * (self.size - self.members)]
        return jax.device_put(jax.tree.map(lambda *xs: np.stack(xs), *padded), self.sharding)

    def split(self, tree: Any) -> list[Any]:
        """Returns each member's part, on the host."""
        tree = jax.device_get(tree)
        return [jax.tree.map(lambda x, i=i: x[i], tree) for i in range(self.members)]

    def map(self, work: Callable[..., Any], shared: int = 0) -> Callable[..., Any]:
        """Returns `work` mapped over the members.

        Its last `shared` arguments are the same for all.
        """

        def on_one_device(*inputs: Any) -> Any:
            own, common = inputs[: len(inputs) - shared], inputs[len(inputs) - shared :]
            if self.each > 1:
                return jax.vmap(lambda *own: work(*own, *common))(*own)
            # A CPU runs plain matmuls faster than batches of one.
            outputs = work(*jax.tree.map(lambda x: x[0], own), *common)
            return jax.tree.map(lambda x: x[None], outputs)

        def on_all(*inputs: Any) -> Any:
            split = self.sharding.spec
            specs = (split,) * (len(inputs) - shared) + (jax.P(),) * shared
            # Unchecked, because the check would sum the gradients of anything it took for shared.
            return jax.shard_map(
                on_one_device,
                mesh=self.sharding.mesh,
                in_specs=specs,
                out_specs=split,
                check_vma=False,
            )(*inputs)

        return on_all if len(self.devices) > 1 else on_one_device


def on_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def cores() -> int:
    """Returns the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def device_memory() -> int:
    """Returns one device's memory in bytes. CPU devices share the host's."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    return int(limit or host_memory() // jax.local_device_count())


def compiled(function: Any, *example: Any) -> Any:
    """Compiles a jitted function now, and refuses one that cannot fit in memory."""
    program = function.lower(*example).compile()
    needed = getattr(program.memory_analysis(), "temp_size_in_bytes", 0)
    if needed > (most := device_memory()):  # a CPU would try, and be killed with no message
        raise MemoryError(
            f"A step needs {needed / 1e9:,.1f} GB, and a device has {most / 1e9:,.1f}."
        )
    return program


def is_out_of_memory(error: BaseException) -> bool:
    exhausted = "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()
    return isinstance(error, MemoryError) or (
        isinstance(error, RuntimeError | ValueError) and exhausted
    )


@contextlib.contextmanager
def memory_advice(remedy: str) -> Iterator[None]:
    try:
        yield
    except (MemoryError, RuntimeError, ValueError) as error:
        if isinstance(error, ItpoError) or not is_out_of_memory(error):
            raise
        cause = str(error).strip().partition("\n")[0][:200].rstrip(".")
        raise ItpoError(f"Out of memory ({cause}). {remedy}") from error
