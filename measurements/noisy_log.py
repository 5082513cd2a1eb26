"""Logs an imported HalfCheetah actor, with Gaussian action noise of another size each episode.

python measurements/noisy_log.py ACTOR.npz LOG.npz
"""

import sys
from pathlib import Path

import jax
import numpy as np
from tqdm import trange

import itpo_jax
from itpo_jax.data.actors import read_arrays
from itpo_jax.envs.spaces import Spaces
from itpo_jax.runs.policies import imported

EPISODES, NOISE = 100, (0.05, 0.1, 0.2, 0.3)
NAMES = ("observations", "actions", "rewards", "next_observations", "terminals", "timeouts")


def main(actor: Path, out: Path) -> None:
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
    np.savez(out, **dict(zip(NAMES, map(np.float32, zip(*rows, strict=True)), strict=True)))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
