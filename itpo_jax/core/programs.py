"""Keeps one function for equal programs, since JAX knows a program by its function's identity."""

import collections
import gc
import threading
from collections.abc import Callable, Hashable
from typing import TypeVar, cast

import jax

T = TypeVar("T")
_MOST = 256
_KEPT: collections.OrderedDict[Hashable, object] = collections.OrderedDict()
_LOCK = threading.RLock()


def shared(key: Hashable, make: Callable[[], T]) -> T:
    """Returns what `make` gave for this key before, or else calls it."""
    with _LOCK:
        if key not in _KEPT:
            _KEPT[key] = make()
            if len(_KEPT) > _MOST:
                _KEPT.popitem(last=False)
        _KEPT.move_to_end(key)
        return cast(T, _KEPT[key])


def once(factory: Callable[..., T], *inputs: Hashable) -> T:
    return shared((factory, *inputs), lambda: factory(*inputs))


def forget() -> None:
    """Frees all compiled programs. Linux allows a process only so many mappings of code."""
    with _LOCK:
        _KEPT.clear()
    jax.clear_caches()
    gc.collect()
