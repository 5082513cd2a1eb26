"""Locates the caches, and writes local files whole or not at all."""

import contextlib
import os
import re
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path

import jax
import platformdirs


def cache_dir() -> Path:
    named = os.environ.get("ITPO_CACHE_DIR") or platformdirs.user_cache_dir("itpo-jax")
    return Path(named).expanduser()


def cache_compilations() -> None:
    """Keeps compiled programs for the next start, unless the user has set up JAX's cache."""
    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        jax.config.update("jax_compilation_cache_dir", str(cache_dir() / "compiled"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def show_warning(message: Warning | str, *_: object, **__: object) -> None:
    """Prints a command's warning, unless it is of a cached program that JAX cannot read.

    That is removed instead: JAX compiles it anew, but never writes over an entry that exists.
    """
    found = re.match(
        r"Error reading persistent compilation cache entry for '([\w.<>-]+)'", str(message)
    )
    folder = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    for entry in Path(folder).glob(f"{found[1]}-*-cache") if found and folder else ():
        entry.unlink(missing_ok=True)
    if not found:
        print(f"warning: {message}", file=sys.stderr)


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yields a temporary path, which takes the place of `path` if all goes well."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
