"""Refuses data that would not fit in memory, before any of it is read."""

import math

from itpo_jax.core.devices import host_memory
from itpo_jax.core.errors import require


def array_bytes(array: object) -> int:
    """What an array will take once it is read. Narrow types are widened to float32."""
    itemsize = getattr(getattr(array, "dtype", None), "itemsize", 4)
    return math.prod(getattr(array, "shape", None) or ()) * max(int(itemsize), 4)


def require_room(declared_bytes: int, peak: int = 3) -> None:
    """`peak` is the most that loading takes, over the arrays' size."""
    memory = host_memory()
    require(
        peak * declared_bytes <= memory,
        f"The data declares {declared_bytes / 1e9:,.1f} GB of arrays, and loading can take "
        f"{peak} times that; this machine has {memory / 1e9:,.1f} GB of memory. "
        "Use a part of the data, or a larger machine.",
    )
