"""An exported controller: one npz file with `jax.export`'s programs, the weights and a header."""

import dataclasses
import json
import os
import zipfile
import zlib
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, BinaryIO

import jax
import msgspec
import numpy as np

from itpo_jax.core.errors import ItpoError, require
from itpo_jax.core.settings import Scalar
from itpo_jax.envs.spaces import Spaces
from itpo_jax.live.controller import Controller
from itpo_jax.live.host import HostProgram, Operation
from itpo_jax.live.programs import Players, Programs

PLATFORMS = ("cpu", "cuda", "tpu")
_HEADER, _VERSION = "itpo_controller", 1
_DAMAGE = OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile, zlib.error


@dataclasses.dataclass(frozen=True, kw_only=True)
class Header:
    format: int = _VERSION
    task: str
    spaces: Spaces
    settings: dict[str, Scalar]  # the controller's
    versions: dict[str, str]
    players: Players
    base_returns: Sequence[float]
    operations: Sequence[Operation] | None  # of the answer, if that runs in NumPy


@dataclasses.dataclass(frozen=True, kw_only=True)
class Contents:
    header: Header
    programs: dict[str, bytearray]  # start, step, and the answer if that is compiled
    weights: Sequence[np.ndarray]
    constants: Sequence[np.ndarray]  # of the operations

    def write(self, file: BinaryIO) -> None:
        texts = {f"programs/{name}": each for name, each in self.programs.items()}
        texts[_HEADER] = bytearray(msgspec.json.encode(self.header))
        arrays = {name: np.frombuffer(text, np.uint8) for name, text in texts.items()}
        for name in ("weights", "constants"):
            arrays |= {f"{name}/{i}": x for i, x in enumerate(getattr(self, name))}
        np.savez(file, allow_pickle=False, **arrays)


def is_exported(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return f"{_HEADER}.npy" in archive.namelist()


def _read(path: Path) -> Contents:
    remedy = "Make one: python -m experiments.export --run_dir=RUN --out=FILE."
    require(path.is_file(), f"There is no file {path}. {remedy}")
    try:
        require(
            is_exported(path), f"{path} is not an exported controller, or is cut short. {remedy}"
        )
        with np.load(path, allow_pickle=False) as arrays:
            header = json.loads(arrays[_HEADER].tobytes())
            require(
                header["format"] == _VERSION,
                f"{path} has format version {header['format']}, and this release reads version "
                f"{_VERSION}. Upgrade itpo-jax.",
            )

            def under(folder: str) -> dict[str, np.ndarray]:
                names = (name.partition("/") for name in arrays)
                return {x: arrays[f"{folder}/{x}"] for first, _, x in names if first == folder}

            weights, constants = under("weights"), under("constants")
            return Contents(
                header=msgspec.convert(header, Header),
                programs={name: bytearray(x) for name, x in under("programs").items()},
                weights=[weights[str(i)] for i in range(len(weights))],
                constants=[constants[str(i)] for i in range(len(constants))],
            )
    except ItpoError:
        raise
    except (*_DAMAGE, msgspec.ValidationError) as error:
        raise ItpoError(f"{path} is damaged ({error}). Export it again.") from error


def _compiled(program: bytearray) -> Callable[..., Any]:
    exported = jax.export.deserialize(program)
    shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in exported.in_avals]
    inputs, _ = jax.tree.unflatten(exported.in_tree, shapes)
    function: Callable[..., Any] = jax.jit(exported.call).lower(*inputs).compile()
    return function


def load_exported(
    path: str | os.PathLike[str],
    *,
    log: str | os.PathLike[str] | None = None,
    base_returns: Sequence[float] | None = None,
    wait: bool = True,
) -> Controller:
    """Opens a file from `experiments.export` or `export`, without the training stack.

    Its settings were fixed when it was exported. `log` and `base_returns` are `load_controller`'s.
    With `wait=False`, a controller that acts first returns before its update is compiled. Until
    then it acts on its starting weights, and counts its updates as late.
    """
    contents = _read(Path(path))
    header = contents.header
    require(
        wait or bool(header.settings.get("act_first")),
        f"Each action of {path} needs its update. Export with --act_first, or leave out `wait`.",
    )

    def load(name: str) -> Callable[..., Any]:
        try:
            return _compiled(contents.programs[name])
        except Exception as error:  # JAX has no one class for a program that it cannot read
            raise ItpoError(
                f"JAX {jax.__version__} cannot run {path}, which JAX {header.versions.get('jax')} "
                f"wrote ({error!s:.200}). Install that version, or export the run again."
            ) from error

    pool = ThreadPoolExecutor(1)
    step = pool.submit(load, "step")
    pool.shutdown(wait=False)
    start, answer = load("start"), load("answer") if "answer" in contents.programs else None
    host = HostProgram(contents.constants, header.operations) if header.operations else None
    programs = Programs(
        weights=jax.device_put(list(contents.weights)),
        start=start,
        step=step.result() if wait else lambda *inputs: step.result()(*inputs),
        answer=host or answer,
        players=header.players,
        base_returns=header.base_returns,
        compiling=not wait,
    )
    return Controller(programs, header.spaces, log, base_returns)
