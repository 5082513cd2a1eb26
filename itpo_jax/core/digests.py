"""Digests name things by their content. Stored files hold them, so they must never change."""

import hashlib
import json
from collections.abc import Iterable


def digest(chunks: Iterable[bytes | memoryview], digits: int = 16) -> str:
    """Returns the first hexadecimal digits of the SHA-256 of the chunks, end to end."""
    found = hashlib.sha256()
    for chunk in chunks:
        found.update(chunk)
    return found.hexdigest()[:digits]


def json_digest(value: object, digits: int = 16) -> str:
    """Returns the digest of plain data, whatever the order of its keys."""
    return digest([json.dumps(value, sort_keys=True).encode()], digits)
