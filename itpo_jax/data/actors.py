"""Reads a plain MLP actor from npz or safetensors, as Stable-Baselines3 names its arrays."""

import contextlib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import safetensors.numpy

from itpo_jax.core import archives
from itpo_jax.core.errors import damage, require
from itpo_jax.core.memory import array_bytes, require_room
from itpo_jax.data import onnx_actor


class _Layout(NamedTuple):
    hidden: str
    output: str | None  # None: the last of the numbered layers
    activation: str
    squashed: bool  # by tanh, and then scaled to the bounds


_LAYOUTS = (
    _Layout("latent_pi", "mu", "relu", squashed=True),  # SAC, TQC
    _Layout("mlp_extractor.policy_net", "action_net", "tanh", squashed=False),  # PPO, A2C
    _Layout("mu", None, "relu", squashed=True),  # TD3, DDPG
)
_UNUSED = re.compile(r"log_std|critic|actor_target|value_net|mlp_extractor\.value_net")
_STATISTIC = re.compile(
    r"(?:vec_?normalize\.)?(?:obs(?:_rms)?[._](mean|var|count)|(epsilon|clip_obs))"
)


class Statistics(NamedTuple):
    """As under VecNormalize, the actor reads (s - mean) / √(var + epsilon), within ±`clip_obs`."""

    mean: np.ndarray
    var: np.ndarray
    epsilon: np.ndarray
    clip_obs: np.ndarray


def _statistics(arrays: dict[str, np.ndarray], inputs: int) -> Statistics | None:
    """Removes the observations' statistics from `arrays`, and returns them."""
    matches = {name: _STATISTIC.fullmatch(name) for name in arrays}
    found = {match[1] or match[2]: arrays.pop(name) for name, match in matches.items() if match}
    if not found:
        return None
    require(
        all(name in found and found[name].shape == (inputs,) for name in ("mean", "var"))
        and bool((found["var"] >= 0).all()),
        f"The policy's obs_rms.mean and obs_rms.var must each have {inputs} numbers, and no "
        "variance may be negative. Save them from the VecNormalize that it was trained with.",
    )
    usual = {"epsilon": np.array(1e-8, np.float32), "clip_obs": np.array(10, np.float32)}
    return Statistics(*((usual | found)[name] for name in Statistics._fields))


class Actor(NamedTuple):
    layers: list[tuple[np.ndarray, np.ndarray]]  # (kernel [in, out], bias [out])
    activation: str  # the usual one for its algorithm
    squashed: bool
    clipped: bool = False  # to ±2 before that, as gSDE does
    statistics: Statistics | None = None


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """Returns the actor's arrays in a file."""
    path = path.expanduser()
    require(path.is_file(), f"There is no file {path}. Check --policy.")
    if path.suffix == ".onnx":
        return onnx_actor.read_arrays(path)
    require(
        path.suffix in (".npz", ".safetensors"),
        f"{path} is not an npz, safetensors or ONNX file, and pickles are never opened. Export it: "
        "np.savez('actor.npz', **{k: v.cpu().numpy() for k, v in "
        "model.policy.state_dict().items()}).",
    )
    with damage(path, "Export it again, as plain arrays."), contextlib.ExitStack() as stack:
        arrays: Mapping[str, Any]
        if path.suffix == ".safetensors":
            require_room(path.stat().st_size)
            arrays = safetensors.numpy.load_file(path)
        else:
            arrays = stack.enter_context(archives.opened(path, "Export it again."))
        used = [name for name in arrays if not _UNUSED.match(name.removeprefix("actor."))]
        require_room(sum(array_bytes(arrays[name]) for name in used))
        return {x.removeprefix("actor."): np.asarray(arrays[x]).astype(np.float32) for x in used}


def as_actor(arrays: dict[str, np.ndarray], inputs: int, outputs: int) -> Actor:
    arrays = dict(arrays)
    statistics = _statistics(arrays, inputs)
    # With gSDE, SAC's last layer sits in a sequence with a clip.
    if clipped := "latent_pi.0.weight" in arrays and "mu.0.weight" in arrays:
        arrays = {name.replace("mu.0.", "mu."): array for name, array in arrays.items()}
    for layout in _LAYOUTS:
        matches = (re.fullmatch(rf"{layout.hidden}\.(\d+)\.weight", name) for name in arrays)
        if numbers := sorted(int(match[1]) for match in matches if match):
            break
    names = [f"{layout.hidden}.{n}" for n in numbers] + [layout.output] * bool(layout.output)
    expected = {f"{name}.{part}" for name in names for part in ("weight", "bias")}
    require(
        bool(numbers) and expected == arrays.keys() and numbers == [*range(0, 2 * len(numbers), 2)],
        "The policy is not a plain MLP in Stable-Baselines3's layout (latent_pi and mu; mu alone; "
        f"or mlp_extractor.policy_net and action_net). It has {', '.join(sorted(arrays)[:12])}. "
        "For another network, use itpo_jax.Policy from Python.",
    )
    layers, size = [], inputs
    for name in names:
        kernel, bias = arrays[f"{name}.weight"].T, arrays[f"{name}.bias"]
        require(
            bias.ndim == 1 and kernel.shape == (size, len(bias)),
            f"The policy's {name}.weight has shape {kernel.T.shape}, where {size} inputs are due. "
            "Check that it was trained on this task's observations.",
        )
        layers.append((kernel, bias))
        size = len(bias)
    require(size == outputs, f"The policy gives {size} actions, and the data has {outputs}.")
    return Actor(layers, layout.activation, layout.squashed, clipped, statistics)
