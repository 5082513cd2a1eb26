"""ReBRAC's updates, against d3rlpy's where an interpreter that has it is named."""

import contextlib
import functools
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax

from experiments.benchmark.subjects import Bench
from experiments.benchmark.timing import interleave, per_call
from itpo_jax.agents import rebrac
from itpo_jax.core.errors import require
from itpo_jax.data.generated import generated_file
from itpo_jax.data.load import load_dataset
from itpo_jax.training.loop import make_advance
from itpo_jax.training.rows import as_batch


@contextlib.contextmanager
def _peer(python: str, data: Path) -> Iterator[tuple[str, Callable[[int, int], str]]]:
    """d3rlpy's version, and a call that returns when it has done so many updates."""
    command = [python, "-P", str(Path(__file__).with_name("d3rlpy_worker.py")), str(data)]
    pipe = subprocess.PIPE
    with (
        tempfile.TemporaryFile("w+") as log,
        subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=log, text=True) as child,
    ):

        def answer() -> str:
            assert child.stdout is not None
            line = child.stdout.readline()
            log.seek(0)
            require(bool(line), f"{python} could not run d3rlpy. Install it there. {log.read()}")
            return line.strip()

        def ask(batch_size: int, count: int) -> str:
            print(batch_size, count, file=child.stdin, flush=True)
            return answer()

        yield answer(), ask


def rebrac_updates(bench: Bench) -> dict[str, Any]:
    data, count = load_dataset("generated", env="hopper-medium-replay"), bench.scaled(100)
    rows, key, sizes = as_batch(data, 1.0), jax.random.key(0), (256, 1024)
    contenders: dict[str, Callable[[], object]] = {}
    with contextlib.ExitStack() as stack:
        version, ask = None, None
        if bench.d3rlpy:
            version, ask = stack.enter_context(_peer(bench.d3rlpy, generated_file(data.task)))
        for size in sizes:
            for name in ("float32", "bfloat16"):
                config = rebrac.RebracConfig(batch_size=size, bfloat16=name == "bfloat16")
                learner = rebrac.agent(config, data.spaces.action_size, 0.99).learner
                contenders[f"{name} {size}"] = functools.partial(
                    make_advance(learner), learner.init(key, rows), rows, key, 0, count
                )
            if ask:
                contenders[f"d3rlpy {size}"] = functools.partial(ask, size, count)
        times = interleave(contenders, bench.rounds)
    times = {name: per_call(each, count) for name, each in times.items()}
    return {"d3rlpy": version, "times": times}
