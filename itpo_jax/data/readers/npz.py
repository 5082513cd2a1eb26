"""Reads NumPy's npz files."""

import zipfile
from pathlib import Path

from itpo_jax.core.archives import opened

__all__ = ["opened", "recognises"]


def recognises(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PK\x03\x04" or zipfile.is_zipfile(file)
