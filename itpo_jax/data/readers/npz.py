"""NumPy's npz."""

import contextlib
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from itpo_jax.core.errors import require


def recognises(path: Path) -> bool:
    return zipfile.is_zipfile(path)


class _Member:
    """Reads itself on demand, so that only one stored array is in memory beside the results."""

    def __init__(self, file: zipfile.ZipFile, member: str) -> None:
        self._file, self._member = file, member
        with file.open(member) as stream:
            old = np.lib.format.read_magic(stream) == (1, 0)
            header = (
                np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
            )
            self.shape, _, self.dtype = header(stream)
        self.ndim, self.is_plain = len(self.shape), not self.dtype.hasobject

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        require(
            self.is_plain,
            f"{self._member.removesuffix('.npy')!r} holds pickled objects, which are never opened. "
            "Save plain arrays, episodes end to end, and a dict's parts as 'observations/key'.",
        )
        with self._file.open(self._member) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)


@contextlib.contextmanager
def opened(path: Path) -> Iterator[dict[str, _Member]]:
    with zipfile.ZipFile(path) as file:
        names = (name for name in file.namelist() if name.endswith(".npy"))
        yield {name.removesuffix(".npy"): _Member(file, name) for name in names}
