"""Writes a folder of generated files, and replaces only those that we wrote."""

import dataclasses
from collections.abc import Mapping

from itpo_jax.core.digests import digest
from itpo_jax.core.errors import require
from itpo_jax.store.files import Record, remove, replacing
from itpo_jax.store.location import Location


@dataclasses.dataclass(frozen=True)
class _Written(Record):
    digests: dict[str, list[str]]  # by file name; two while one version replaces another


def write_folder(folder: Location, contents: Mapping[str, bytes]) -> None:
    """Writes these files, and removes our earlier ones, which would pass for part of them."""
    listing = folder.forget().fetch() / ".written.json"
    present = {path.name: path for path in folder.glob("[!.]*")}
    found = {name: digest([path.read_bytes()]) for name, path in present.items() if path.is_file()}
    known = _Written.read(listing).digests if listing.exists() else {}
    ours = {name for name, each in found.items() if each in known.get(name, [])}
    in_the_way = sorted((present.keys() & contents.keys() if ours else present.keys()) - ours)
    require(
        not in_the_way,
        f"{folder} holds other files, or edited ones: {', '.join(in_the_way[:5])}. "
        "Move them, or choose another --out.",
    )
    new = {name: [digest([content])] for name, content in contents.items()}
    _Written(new | {name: [found[name], *new.get(name, [])] for name in ours}).write(listing)
    for name, content in contents.items():
        with replacing(folder / name) as file:
            file.write_bytes(content)
    for name in ours - contents.keys():
        remove(folder / name)
    _Written(new).write(listing)
