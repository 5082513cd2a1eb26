"""The guarded step against Algorithm 1 with the same H and M, interleaved, through `act`.

python measurements/step_cost.py runs/demo
"""

import sys
import time
from pathlib import Path

import numpy as np

import itpo_jax
from itpo_jax.runs.control import NO_LEASH, ControlSettings
from itpo_jax.runs.folder import open_run


def main(run_dir: Path) -> None:
    default = ControlSettings()
    controllers = {
        "guarded": itpo_jax.load_controller(run_dir, leash=NO_LEASH),
        "unguarded": itpo_jax.load_controller(
            run_dir, update="paper", H=default.H, M=default.M, eta=5e-6
        ),
    }
    observation, _ = open_run(run_dir).task.make().reset(seed=0)
    times: dict[str, list[float]] = {name: [] for name in controllers}
    for _ in range(20):
        for name, controller in controllers.items():
            controller.reset()
            for _ in range(50):
                clock = time.perf_counter()
                controller.act(observation)
                times[name].append(1000 * (time.perf_counter() - clock))
    for name, each in times.items():
        print(name, "median {:.2f} ms, p99 {:.2f} ms".format(*np.percentile(each, [50, 99])))
    print(f"ratio of medians {np.median(times['guarded']) / np.median(times['unguarded']):.2f}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
