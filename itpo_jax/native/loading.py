"""Compiles an exported C controller and calls it from Python, for the benchmark and the tests."""

import ctypes
import shutil
import subprocess
from pathlib import Path
from typing import Any

import numpy as np

from itpo_jax.core.errors import require

FAST = ("-O3", "-march=native")
_SIZES = """
#include "{header}"
const long sizes[] = {{sizeof(itpo_state), ITPO_OBSERVATION_SIZE, ITPO_ACTION_SIZE}};
"""


def compile_c(*words: Any) -> None:
    require(shutil.which("cc") is not None, "This needs a C compiler, as `cc`. Install one.")
    done = subprocess.run(["cc", "-std=c99", *words, "-lm"], capture_output=True, text=True)
    require(done.returncode == 0, f"The C compiler failed: {done.stderr[-2000:]}")


class Compiled:
    """This is the controller of one C file, with a state of its own."""

    def __init__(self, source: Path, flags: tuple[str, ...] = FAST) -> None:
        sizes, library = source.with_name("sizes.c"), source.with_suffix(".so")
        sizes.write_text(_SIZES.format(header=source.with_suffix(".h").name))
        compile_c(*flags, "-shared", "-fPIC", source, sizes, "-o", library)
        self._library = ctypes.CDLL(str(library.resolve()))
        self.state_bytes, *lengths = (ctypes.c_long * 3).in_dll(self._library, "sizes")
        self._memory = np.zeros(self.state_bytes + 64, np.uint8)
        self._state = ctypes.c_void_p(self._memory.ctypes.data + -self._memory.ctypes.data % 64)
        # These are made once, so that `act` times the controller and not Python.
        self._observation, self._action = ((ctypes.c_float * n)() for n in lengths)
        self._views = np.asarray(self._observation), np.asarray(self._action)

    def call(self, name: str, *arguments: np.ndarray | int) -> int:
        """Calls `itpo_NAME` with the state, and then whole numbers or float32 arrays."""
        given = (x if isinstance(x, int) else ctypes.c_void_p(x.ctypes.data) for x in arguments)
        return int(getattr(self._library, f"itpo_{name}")(self._state, *given))

    def reset(self, seed: int = 0) -> None:
        self.call("reset", seed)

    def act(self, observation: Any, by: str = "itpo_act") -> np.ndarray:
        self._views[0][:] = observation
        getattr(self._library, by)(self._state, self._observation, self._action)
        return self._views[1].copy()
