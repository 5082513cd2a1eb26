"""Measures the one-step error of our environments and Gymnasium's against real D4RL rows.

python -m experiments.measurements.physics FOLDER_OF_SAMPLES
"""

import sys
import warnings
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

import itpo_jax

ROWS = 1000


def errors(env: Any, rows: dict[str, np.ndarray], chosen: np.ndarray) -> np.ndarray:
    """Returns each row's largest error over the observation, and its error in the reward."""
    found = []
    for row in chosen:
        env.reset(seed=0)
        state = rows["observations"][row]
        state = np.append(np.zeros(env.model.nq + env.model.nv - len(state)), state)
        env.set_state(state[: env.model.nq], state[env.model.nq :])
        observation, reward, *_ = env.step(rows["actions"][row])
        miss = np.abs(observation - rows["next_observations"][row]).max()
        found.append((miss, abs(reward - rows["rewards"][row])))
    return np.array(found)


def main(samples: Path) -> None:
    warnings.simplefilter("ignore")  # that v4 is outdated
    for name in ("Hopper", "Walker2d", "HalfCheetah"):
        rows = dict(np.load(samples / f"{name.lower()}-medium-replay-v2-sample.npz"))
        cells = []
        for env_id in (f"itpo/{name}-v0", f"{name}-v4", f"{name}-v5"):
            env: Any = gymnasium.make(env_id).unwrapped
            clipped = (np.abs(rows["observations"][:, -env.model.nv :]) == 10).any(1)
            usable = np.flatnonzero(~clipped & ~rows["terminals"])
            chosen = np.random.default_rng(0).choice(usable, ROWS, replace=False)
            cells.append("{:.1e} / {:.1e}".format(*errors(env, rows, chosen).mean(0)))
        print("|", " | ".join([name, *cells]), "|")
    rows = dict(np.load(samples / "antmaze-umaze-v0-sample.npz"))
    chosen = np.random.default_rng(0).choice(len(rows["rewards"]), ROWS, replace=False)
    ant = errors(itpo_jax.make_env("antmaze-umaze").unwrapped, rows, chosen)[:, 0]
    print(
        f"AntMaze: median {np.median(ant):.1e}, mean {ant.mean():.1e},",
        f"{(ant < 1e-3).mean():.0%} under 1e-3",
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
