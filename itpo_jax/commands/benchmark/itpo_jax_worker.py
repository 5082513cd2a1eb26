"""Runs one version of itpo-jax through its public names. Each line names one of the jobs below."""

import json
import sys
import time
import warnings
from typing import Any

import numpy as np

import itpo_jax


def _serve() -> None:
    controllers: dict[str, Any] = {}

    def act(path: str, calls: int, observation: list[float], settings: dict[str, Any]) -> None:
        if path not in controllers:
            exported = path.endswith(".npz")
            load: Any = itpo_jax.load_exported if exported else itpo_jax.load_controller
            controllers[path] = load(path, **settings)
        s = np.array(observation)
        for _ in range(calls):
            controllers[path].act(s)

    def train(log: str, task: str, folder: str, steps: int | None) -> None:
        itpo_jax.train(itpo_jax.load_dataset(log, env=task), folder, preset="small", steps=steps)

    jobs: dict[str, Any] = {"act": act, "train": train}
    print(itpo_jax.__file__, flush=True)
    for line in sys.stdin:
        name, *inputs = json.loads(line)
        jobs[name](*inputs)
        print(time.time(), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    _serve()
