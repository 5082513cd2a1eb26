"""Logs an imported actor under Gaussian action noise. With several sizes, episodes take turns.

python -m experiments.measurements.noisy_log ENV ACTOR.npz LOG.npz ROWS NOISE...
"""

import itertools
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import gymnasium
import jax
import numpy as np
from tqdm import tqdm

import itpo_jax
from itpo_jax.data.actors import read_arrays
from itpo_jax.envs.spaces import Spaces
from itpo_jax.run.policies import imported

NAMES = ("observations", "actions", "rewards", "next_observations", "terminals", "timeouts")


def rows_of(env: gymnasium.Env, actor: Path, noise: Sequence[float]) -> Iterator[tuple]:
    (states,), (actions,) = env.observation_space.shape or (), env.action_space.shape or ()
    spaces = Spaces((("", states),), (-1.0,) * actions, (1.0,) * actions)
    policy = imported(read_arrays(actor), spaces, "usual")
    act, rng = jax.jit(lambda s: policy.apply(policy.params, s)), np.random.default_rng(0)
    for episode, size in enumerate(itertools.cycle(noise)):
        s, fell, cut = env.reset(seed=10**6 + episode)[0], False, False
        while not (fell or cut):
            a = rng.normal(act(s), size).clip(-1, 1)
            after, reward, fell, cut, _ = env.step(a)
            yield s, a, reward, after, fell, cut
            s = after


def main(task: str, actor: str, out: str, count: str, *noise: str) -> None:
    if Path(out).exists():
        sys.exit(f"{out} exists. Choose another name.")
    with itpo_jax.make_env(task) as env:
        rows = itertools.islice(rows_of(env, Path(actor), list(map(float, noise))), int(count))
        columns = [
            np.array(each, np.float32) for each in zip(*tqdm(rows, total=int(count)), strict=True)
        ]
    Path(out).parent.mkdir(parents=True, exist_ok=True)
    np.savez(out, allow_pickle=False, **dict(zip(NAMES, columns, strict=True)))


if __name__ == "__main__":
    main(*sys.argv[1:])
