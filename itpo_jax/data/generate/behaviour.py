"""Defines behaviour snapshots, which are the collector's stochastic actor at stages of training."""

import dataclasses
from pathlib import Path

import numpy as np

from itpo_jax.core import archives

Layers = tuple[tuple[np.ndarray, np.ndarray], ...]


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """A snapshot is a ReLU network whose output is a tanh-Gaussian's mean, then its log-std."""

    layers: Layers  # (kernel [in, out], bias [out])

    def _gaussian(self, observation: np.ndarray) -> np.ndarray:
        """Runs the network in NumPy, since for one row a JAX call costs more than the network."""
        x = observation.astype(np.float32)
        for kernel, bias in self.layers[:-1]:
            x = np.maximum(x @ kernel + bias, 0)
        kernel, bias = self.layers[-1]
        return np.asarray(x @ kernel + bias).reshape(2, -1)

    def mode(self, observation: np.ndarray) -> np.ndarray:
        return np.asarray(np.tanh(self._gaussian(observation)[0]))

    def sample(self, observation: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Returns an action in [-1, 1]."""
        mean, log_std = self._gaussian(observation)
        noise = rng.standard_normal(mean.shape, np.float32)
        return np.asarray(np.tanh(mean + np.exp(log_std.clip(-5, 2)) * noise))


def save_snapshots(path: Path, snapshots: list[Snapshot]) -> None:
    arrays = {}
    for index, layer in enumerate(zip(*(s.layers for s in snapshots), strict=True)):
        arrays[f"kernel_{index}"] = np.array([kernel for kernel, _ in layer], np.float16)
        arrays[f"bias_{index}"] = np.array([bias for _, bias in layer], np.float16)
    archives.write(path, arrays, "unchanged", compress=True)


def load_snapshots(path: Path) -> list[Snapshot]:
    stored = archives.read(path, "unchanged", "Restore it from a copy.")
    arrays = {name: each.astype(np.float32) for name, each in stored.items()}
    depth = sum(name.startswith("kernel_") for name in arrays)
    return [
        Snapshot(tuple((arrays[f"kernel_{i}"][n], arrays[f"bias_{i}"][n]) for i in range(depth)))
        for n in range(len(arrays["bias_0"]))
    ]
