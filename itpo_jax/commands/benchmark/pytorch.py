"""Times the paper's step in PyTorch, on our weights. Its gradient is checked first."""

import contextlib
import functools
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from itpo_jax.commands.benchmark.peers import peer
from itpo_jax.core.errors import require
from itpo_jax.run.record import Run
from itpo_jax.world.diffusion import DiffusionConfig, embed_level, signal_levels

WAYS = ("eager", "compiled")
_MOST_ERROR = {"cpu": 1e-3, "cuda": 0.05}  # a GPU rounds the products to about three digits


class Torch(NamedTuple):
    version: str
    error: float  # of its gradient, over the size of ours
    steps: dict[str, Callable[[], object]]


def _arrays(run: Run, trained: Any, K: int, s: Any, noise: Any) -> dict[str, Any]:
    config = run.settings.of("diffusion", DiffusionConfig)
    levels = np.linspace(config.T, 0, K + 1).round().astype(int)
    tree = {
        "actor": trained.agent.actor["params"],
        "critic": trained.agent.critic["params"],
        "signal": signal_levels(config)[levels],
        "times": embed_level(config, jax.numpy.asarray(levels[:-1])),
        **{"state": s, "noise": noise, "discount": run.settings.discount},
    }
    for name, fitted in {"sampler": trained.sampler, "reward": trained.reward}.items():
        tree[name] = fitted.params["params"]
        tree |= {f"{name}_states": fitted.states, f"{name}_targets": fitted.targets}
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): np.asarray(x, np.float32)
        for path, x in jax.tree.leaves_with_path(tree)
    }


@contextlib.contextmanager
def in_torch(
    python: str, run: Run, trained: Any, K: int, s: Any, noise: Any, gradient: Any
) -> Iterator[Torch]:
    with tempfile.TemporaryDirectory() as folder:
        weights, out = Path(folder, "weights.npz"), Path(folder, "gradient.npy")
        np.savez(weights, **_arrays(run, trained, K, s, noise))
        device = "cuda" if jax.default_backend() == "gpu" else "cpu"
        with peer(python, "torch", weights, device) as (version, ask):
            errors = []
            for way in WAYS:
                ask(way, out)
                errors.append(np.linalg.norm(np.load(out) - gradient) / np.linalg.norm(gradient))
            error = float(np.max(errors))
            require(error < _MOST_ERROR[device], f"PyTorch's gradient is off ours by {error:.1e}.")
            yield Torch(version, error, {way: functools.partial(ask, way) for way in WAYS})
