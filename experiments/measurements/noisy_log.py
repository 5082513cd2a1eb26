"""Logs an imported HalfCheetah actor, with Gaussian action noise of another size each episode.

python -m experiments.measurements.noisy_log ACTOR.npz LOG.npz
"""

import sys
from pathlib import Path

import jax
import numpy as np
from tqdm import trange

import itpo_jax
from itpo_jax.data.actors import read_arrays
from itpo_jax.envs.spaces import Spaces
from itpo_jax.store.policies import imported

EPISODES, NOISE = 100, (0.05, 0.1, 0.2, 0.3)
NAMES = ("observations", "actions", "rewards", "next_observations", "terminals", "timeouts")


def main(actor: Path, out: Path) -> None:
    if out.exists():
        sys.exit(f"{out} exists. Choose another name.")
    policy = imported(read_arrays(actor), Spaces((("", 17),), (-1.0,) * 6, (1.0,) * 6), "usual")
    act, rng, rows = jax.jit(lambda s: policy.apply(policy.params, s)), np.random.default_rng(0), []
    with itpo_jax.make_env("halfcheetah-medium") as env:
        for episode in trange(EPISODES):
            s, cut = env.reset(seed=10**6 + episode)[0], False
            while not cut:
                a = rng.normal(act(s), NOISE[episode % len(NOISE)]).clip(-1, 1)
                after, reward, fell, cut, _ = env.step(a)
                rows.append((s, a, reward, after, fell, cut))
                s = after
    columns = (np.array(column, np.float32) for column in zip(*rows, strict=True))
    np.savez(out, allow_pickle=False, **dict(zip(NAMES, columns, strict=True)))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
