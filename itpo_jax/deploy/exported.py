"""Opens an exported controller: an npz file with `jax.export`'s programs, weights and a header."""

import contextlib
import dataclasses
import json
import os
import zipfile
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, BinaryIO

import jax
import msgspec
import numpy as np

from itpo_jax.core import archives, migrate
from itpo_jax.core.errors import ItpoError, damage, require
from itpo_jax.core.settings import Scalar
from itpo_jax.deploy.controller import Controller
from itpo_jax.deploy.fallback import Fallback
from itpo_jax.deploy.programs import Interface, PolicyIds, Programs, answer_of
from itpo_jax.deploy.returns import load_statistics
from itpo_jax.envs.spaces import Spaces

PLATFORMS = ("cpu", "cuda", "tpu")
_HEADER, _KIND = "itpo_controller", "exported controller"
_REMEDY = "Export it again."


@dataclasses.dataclass(frozen=True, kw_only=True)
class Header:
    format: int = migrate.FORMATS[_KIND].version
    task: str
    spaces: Spaces
    settings: dict[str, Scalar]  # the controller's
    versions: dict[str, str]
    players: PolicyIds
    base_returns: Sequence[float]
    base_limit: int | None = None
    interface: Interface | None = None
    fallback: tuple[float, ...] | None = None  # an action


@dataclasses.dataclass(frozen=True, kw_only=True)
class Contents:
    header: Header
    programs: dict[str, bytearray]  # start and step
    weights: Sequence[np.ndarray]

    def write(self, file: BinaryIO) -> None:
        texts = {f"programs/{name}": each for name, each in self.programs.items()}
        texts[_HEADER] = bytearray(msgspec.json.encode(self.header))
        arrays = {name: np.frombuffer(text, np.uint8) for name, text in texts.items()}
        arrays |= {f"weights/{i}": x for i, x in enumerate(self.weights)}
        archives.write(file, arrays)


def is_exported(path: Path) -> bool:
    with contextlib.suppress(Exception), zipfile.ZipFile(path) as archive:
        return f"{_HEADER}.npy" in archive.namelist()
    return False


def _read(path: Path) -> Contents:
    remedy = "Make one: itpo export --run_dir=RUN --out=FILE."
    require(path.is_file(), f"There is no file {path}. {remedy}")
    require(is_exported(path), f"{path} is not an exported controller, or is damaged. {remedy}")
    with damage(path, _REMEDY):
        arrays = archives.read_all(path, _REMEDY)
        header = migrate.upgraded(_KIND, json.loads(arrays[_HEADER].tobytes()), path)

        def under(folder: str) -> dict[str, np.ndarray]:
            names = (name.partition("/") for name in arrays)
            return {x: arrays[f"{folder}/{x}"] for first, _, x in names if first == folder}

        weights = under("weights")
        return Contents(
            header=msgspec.convert(header, Header),
            programs={name: bytearray(x) for name, x in under("programs").items()},
            weights=[weights[str(i)] for i in range(len(weights))],
        )


def _compiled(program: bytearray, part: Callable[..., Any]) -> Callable[..., Any]:
    exported = jax.export.deserialize(program)
    shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in exported.in_avals]
    inputs, _ = jax.tree.unflatten(exported.in_tree, shapes)
    function: Callable[..., Any] = part(exported.call).lower(*inputs).compile()
    return function


def load_exported(
    path: str | os.PathLike[str],
    *,
    log: str | os.PathLike[str] | None = None,
    base_returns: Sequence[float] | None = None,
    fallback: Fallback | None = None,
    wait: bool = True,
) -> Controller:
    """Opens a file from `itpo export` or `export`, without the training stack.

    Its settings were fixed when it was exported. The other keywords are `load_controller`'s.
    With `wait=False`, a controller that acts first returns before its update is compiled. Until
    then it acts on its starting weights, and counts its updates as late.
    """
    contents = _read(Path(path).expanduser())
    header = contents.header
    require(
        wait or bool(header.settings.get("act_first")),
        f"Each action of {path} needs its update. Export with --act_first, or leave out `wait`.",
    )

    def load(name: str, part: Callable[..., Any] = jax.jit) -> Callable[..., Any]:
        try:
            return _compiled(contents.programs[name], part)
        except Exception as error:  # JAX has no one class for a program that it cannot read
            raise ItpoError(
                f"JAX {jax.__version__} cannot run {path}, which JAX {header.versions.get('jax')} "
                f"wrote ({error!s:.200}). Install that version, or export the run again."
            ) from error

    pool = ThreadPoolExecutor(1)
    step = pool.submit(load, "step")
    pool.shutdown(wait=False)
    load_statistics()  # while the thread compiles
    programs = Programs(
        weights=jax.device_put(list(contents.weights)),
        start=load("start"),
        answer=load("step", answer_of) if header.settings.get("act_first") else None,
        step=step.result() if wait else lambda *inputs: step.result()(*inputs),
        interface=header.interface,
        players=header.players,
        base_returns=header.base_returns,
        base_limit=header.base_limit,
        compiling=not wait,
    )
    try:
        fallback = header.fallback if fallback is None else fallback
        return Controller(programs, header.spaces, log, base_returns, fallback)
    except TypeError as error:  # the programs do not take the arrays that are stored with them
        raise ItpoError(f"{path} is damaged ({error!s:.200}). {_REMEDY}") from error
