"""A folder of generated files, in which only those that we wrote are ever replaced."""

import dataclasses
import hashlib
from collections.abc import Callable, Mapping
from pathlib import Path

from itpo_jax.core.errors import require
from itpo_jax.store import remote
from itpo_jax.store.files import Record, remove, replacing


@dataclasses.dataclass(frozen=True)
class _Written(Record):
    digests: dict[str, list[str]]  # by file name; two while one version replaces another


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def write_folder(
    folder: Path, contents: Mapping[str, bytes], unlisted: Callable[[Path], set[str]]
) -> None:
    """Also removes our earlier files, which would pass for part of these.

    `unlisted` names our files in a folder from before they were listed.
    """
    listing = remote.pull(remote.refresh(folder)) / ".written.json"
    present = {path.name: path for path in folder.glob("[!.]*")}
    found = {name: _digest(path.read_bytes()) for name, path in present.items() if path.is_file()}
    if listing.exists():
        known = _Written.read(listing).digests
        ours = {name for name, digest in found.items() if digest in known.get(name, [])}
    else:
        ours = unlisted(folder) & found.keys()
    in_the_way = sorted((present.keys() & contents.keys() if ours else present.keys()) - ours)
    require(
        not in_the_way,
        f"{remote.shown(folder)} holds other files, or edited ones: {', '.join(in_the_way[:5])}. "
        "Move them, or choose another --out.",
    )
    new = {name: [_digest(content)] for name, content in contents.items()}
    _Written(new | {name: [found[name], *new.get(name, [])] for name in ours}).write(listing)
    for name, content in contents.items():
        with replacing(folder / name) as file:
            file.write_bytes(content)
    for name in ours - contents.keys():
        remove(folder / name)
    _Written(new).write(listing)
