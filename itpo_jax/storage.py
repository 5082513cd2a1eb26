"""Where caches live, and files that are written whole or not at all."""

import contextlib
import json
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import platformdirs

from itpo_jax import remote
from itpo_jax.errors import ItpoError, require


def cache_dir() -> Path:
    return Path(os.environ.get("ITPO_CACHE_DIR") or platformdirs.user_cache_dir("itpo-jax"))


def cache_compilations() -> None:
    """Keeps compiled programs for the next start, unless the user has set up JAX's cache."""
    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        jax.config.update("jax_compilation_cache_dir", str(cache_dir() / "compiled"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a temporary path, which takes the place of `path` if all goes well."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        yield temporary
        temporary.replace(path)
        remote.push(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_json(path: Path, content: object) -> None:
    with replacing(path) as temporary:
        temporary.write_text(json.dumps(content, indent=1, allow_nan=False) + "\n")


def remove(path: Path) -> None:
    if path.exists():
        path.unlink()
        remote.push(path)


def read_json(path: Path, *, version: int) -> dict[str, Any]:
    """Reads one of our own files, and refuses a format that this release does not know."""
    try:
        content = json.loads(path.read_text())
        found = content["format"]
    except (ValueError, KeyError, TypeError) as error:
        raise ItpoError(f"{path} is damaged or is not ours. Restore it from a copy.") from error
    require(
        found == version,
        f"{path} has format version {found}, and this release reads version {version}. "
        "Upgrade itpo-jax.",
    )
    return dict(content)
