"""Opens an exported controller: an npz file with `jax.export`'s programs, weights and a header."""

import contextlib
import dataclasses
import functools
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
from itpo_jax.deploy.host import HostProgram, Operation
from itpo_jax.deploy.programs import PolicyIds, Programs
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
    operations: Sequence[Operation] | None  # of the answer, if that runs in NumPy


@dataclasses.dataclass(frozen=True, kw_only=True)
class Contents:
    header: Header
    programs: dict[str, bytearray]  # start, step, forecast, and the answer if that is compiled
    weights: Sequence[np.ndarray]
    constants: Sequence[np.ndarray]  # of the operations

    def write(self, file: BinaryIO) -> None:
        texts = {f"programs/{name}": each for name, each in self.programs.items()}
        texts[_HEADER] = bytearray(msgspec.json.encode(self.header))
        arrays = {name: np.frombuffer(text, np.uint8) for name, text in texts.items()}
        for name in ("weights", "constants"):
            arrays |= {f"{name}/{i}": x for i, x in enumerate(getattr(self, name))}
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

        weights, constants = under("weights"), under("constants")
        return Contents(
            header=msgspec.convert(header, Header),
            programs={name: bytearray(x) for name, x in under("programs").items()},
            weights=[weights[str(i)] for i in range(len(weights))],
            constants=[constants[str(i)] for i in range(len(constants))],
        )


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
    """Opens a file from `itpo export` or `export`, without the training stack.

    Its settings were fixed when it was exported. `log` and `base_returns` are `load_controller`'s.
    With `wait=False`, a controller that acts first returns before its update is compiled. Until
    then it acts on its starting weights, and counts its updates as late.
    """
    contents = _read(Path(path).expanduser())
    header = contents.header
    require(
        wait or bool(header.settings.get("act_first")),
        f"Each action of {path} needs its update. Export with --act_first, or leave out `wait`.",
    )

    @functools.cache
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
    load_statistics()  # while the thread compiles
    start, answer = load("start"), load("answer") if "answer" in contents.programs else None
    host = HostProgram(contents.constants, header.operations) if header.operations else None
    if host:
        with damage(path, _REMEDY):
            state = start(contents.weights, np.int32(0), np.False_)
            host.given([*contents.weights, *state])(np.zeros(header.spaces.state_size, np.float32))

    def forecast(*inputs: Any) -> Any:
        return load("forecast")(*inputs)  # few loops need it, so it does not delay the start

    programs = Programs(
        weights=jax.device_put(list(contents.weights)),
        start=start,
        step=step.result() if wait else lambda *inputs: step.result()(*inputs),
        answer=host or answer,
        players=header.players,
        forecast=forecast if "forecast" in contents.programs else None,
        base_returns=header.base_returns,
        base_limit=header.base_limit,
        compiling=not wait,
    )
    try:
        return Controller(programs, header.spaces, log, base_returns)
    except TypeError as error:  # the programs do not take the arrays that are stored with them
        raise ItpoError(f"{path} is damaged ({error!s:.200}). {_REMEDY}") from error
