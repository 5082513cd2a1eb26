"""Runs a contender in another interpreter, which answers each line with one of its own."""

import contextlib
import os
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from itpo_jax.core.errors import require

Ask = Callable[..., str]


def environment(**own: str) -> dict[str, str]:
    """Returns environment variables with no cache of compiled programs, unless `own` names one."""
    return {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"} | own


@contextlib.contextmanager
def peer(python: str, worker: str, *words: object, **variables: str) -> Iterator[tuple[str, Ask]]:
    """Yields what the worker says of itself, and a function that returns its answers."""
    command = [python, "-P", str(Path(__file__).with_name(f"{worker}_worker.py")), *map(str, words)]
    pipe, env = subprocess.PIPE, environment(**variables)
    with (
        tempfile.TemporaryFile("w+") as log,
        subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=log, text=True, env=env) as child,
    ):

        def answer() -> str:
            assert child.stdout is not None
            line = child.stdout.readline()
            log.seek(0)
            require(
                bool(line),
                f"{python} could not run {worker}. Install it there. {log.read()[-999:]}",
            )
            return line.strip()

        def ask(*words: object) -> str:
            print(*words, file=child.stdin, flush=True)
            return answer()

        yield answer(), ask
