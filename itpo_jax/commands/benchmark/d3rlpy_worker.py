"""Runs in d3rlpy's own environment. For each line `batch_size count`, does that many updates."""

import contextlib
import sys
from typing import Any

import numpy as np


def _serve(path: str, reply: Any) -> None:
    import d3rlpy
    import torch

    with np.load(path) as file:
        names = ("observations", "actions", "rewards", "terminals", "timeouts")
        data = d3rlpy.dataset.MDPDataset(*(file[name] for name in names))
    agents = {}
    print(f"{d3rlpy.__version__} on torch {torch.__version__}", file=reply, flush=True)
    for line in sys.stdin:
        size, count = map(int, line.split())
        if size not in agents:
            encoder = d3rlpy.models.VectorEncoderFactory
            agents[size] = d3rlpy.algos.ReBRACConfig(
                actor_encoder_factory=encoder([256] * 3),
                critic_encoder_factory=encoder([256] * 3, use_layer_norm=True),
                batch_size=size,
            ).create()
            agents[size].build_with_dataset(data)
        for _ in range(count):  # the body of its `fit`, without the logging
            agents[size].update(data.sample_transition_batch(size))
        print("done", file=reply, flush=True)


if __name__ == "__main__":
    stdout = sys.stdout
    with contextlib.redirect_stdout(sys.stderr):  # d3rlpy logs there
        _serve(sys.argv[1], stdout)
