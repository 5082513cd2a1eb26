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
const long sizes[] = {{sizeof(itpo_state), ITPO_ACTION_SIZE}};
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
        self.state_bytes, actions = (ctypes.c_long * 2).in_dll(self._library, "sizes")
        self._memory = np.zeros(self.state_bytes + 64, np.uint8)
        self._state = ctypes.c_void_p(self._memory.ctypes.data + -self._memory.ctypes.data % 64)
        self._action, self.status = np.zeros(actions, np.float32), 0

    def call(self, name: str, *arguments: np.ndarray | int) -> int:
        """Calls `itpo_NAME` with the state, and then whole numbers or float32 arrays."""
        given = (x if isinstance(x, int) else ctypes.c_void_p(x.ctypes.data) for x in arguments)
        return int(getattr(self._library, f"itpo_{name}")(self._state, *given))

    def reset(self, seed: int = 0) -> None:
        self.call("reset", seed)

    def act(self, observation: Any, by: str = "act") -> np.ndarray:
        self.status = self.call(by, np.ascontiguousarray(observation, np.float32), self._action)
        return self._action.copy()
