"""Times ReBRAC's updates, against d3rlpy's where an interpreter that has it is named."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax

from itpo_jax.agents import rebrac
from itpo_jax.commands.benchmark.peers import peer
from itpo_jax.commands.benchmark.subjects import Bench
from itpo_jax.commands.benchmark.timing import interleave, per_call
from itpo_jax.data.batches import as_batch
from itpo_jax.data.generate.generated import generated_file
from itpo_jax.data.load import load_dataset
from itpo_jax.training.loop import make_advance


def rebrac_updates(bench: Bench) -> dict[str, Any]:
    data, count = load_dataset("generated", env="hopper-medium-replay"), bench.scaled(100)
    rows, key, sizes = as_batch(data, 1.0), jax.random.key(0), (256, 1024)
    contenders: dict[str, Callable[[], object]] = {}
    with contextlib.ExitStack() as stack:
        version, ask = None, None
        if bench.d3rlpy:
            version, ask = stack.enter_context(
                peer(bench.d3rlpy, "d3rlpy", generated_file(data.task))
            )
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
