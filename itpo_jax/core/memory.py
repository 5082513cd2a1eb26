"""Finds how much memory this process may use, and refuses data that would not fit."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

import psutil

from itpo_jax.core.errors import require

_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _cgroup_limits() -> Iterator[int]:
    """Yields the limits of this process's control group and its parents, in versions 2 and 1."""
    lines = _OWN_CGROUPS.read_text().splitlines() if _OWN_CGROUPS.exists() else []
    groups = {Path(line.split(":", 2)[2].lstrip("/")) for line in lines}
    for group in {Path(), *groups, *(parent for own in groups for parent in own.parents)}:
        for file in (group / "memory.max", "memory" / group / "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                yield int((_CGROUPS / file).read_text())


def _process_limits() -> Iterator[int]:
    """Yields what `ulimit -v` and `ulimit -d` still leave."""
    if psutil.LINUX:
        process = psutil.Process()
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield max(limit - taken, 0)


def host_memory() -> int:
    """Returns the bytes of the machine's memory, or of the tightest limit on this process."""
    return int(min([psutil.virtual_memory().total, *_cgroup_limits(), *_process_limits()]))


def array_bytes(array: object) -> int:
    """Returns what an array will take once it is read. Narrow types are widened to float32."""
    itemsize = getattr(getattr(array, "dtype", None), "itemsize", 4)
    return math.prod(getattr(array, "shape", None) or ()) * max(int(itemsize), 4)


def require_room(declared_bytes: int, peak: int = 3) -> None:
    """Refuses data of this size. `peak` is the most that loading takes, over that size."""
    memory = host_memory()
    require(
        peak * declared_bytes <= memory,
        f"The data declares {declared_bytes / 1e9:,.1f} GB, and loading can take {peak} times "
        f"that; this process may use {memory / 1e9:,.1f} GB of memory. "
        "Use a part of the data, or a larger machine.",
    )
