"""Writes a run's controller for another process or machine: as JAX's programs, as C, or as ONNX."""

import importlib.util
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from itpo_jax.agents.own import Policy
from itpo_jax.control import native
from itpo_jax.control.bound import bind
from itpo_jax.control.controller import interface_of, settings_to_deploy
from itpo_jax.control.embedded import Embedded
from itpo_jax.control.flat import Flat, flat_weights
from itpo_jax.control.identity import policy_ids
from itpo_jax.control.settings import ControlSettings
from itpo_jax.core.errors import ItpoError, require
from itpo_jax.core.objective import Objective
from itpo_jax.core.types import Name
from itpo_jax.deploy.exported import PLATFORMS, Contents, Header, is_exported
from itpo_jax.deploy.fallback import Fallback, constant_action
from itpo_jax.deploy.programs import Arrays
from itpo_jax.run.pid import PID
from itpo_jax.run.record import Run, open_run
from itpo_jax.run.refinement import step_limit_of
from itpo_jax.store.files import replacing, require_replaceable
from itpo_jax.store.location import Location
from itpo_jax.store.versions import versions


def _is_ours(path: Path) -> bool:
    """Returns whether a C or an ONNX file begins by naming its maker, as ours do."""
    with path.open("rb") as file:
        return bool(re.match(rb"/\* Written by itpo-jax\.|..\x12\x08itpo-jax", file.read(64), re.S))


_RECOGNISE: dict[str, Callable[[Path], bool]] = {
    ".npz": is_exported,
    ".c": _is_ours,
    ".onnx": _is_ours,
}


def export(
    run_dir: Name,
    out: Name,
    *,
    policy: Policy | PID | None = None,
    objective: Objective | None = None,
    fallback: Fallback | None = None,
    **settings: Any,
) -> Path:
    """Writes the controller that `load_controller` would give, in the format that `out` names.

    An `.npz` file is for `load_exported`, on CPU, CUDA and TPU. A `.c` file comes with a header of
    the same name. An `.onnx` file is one step. A `policy` and an `objective` are traced into each,
    so that none of their code is needed. So is a `fallback` in `jax.numpy`, except into `.npz`.
    """
    run, path = open_run(run_dir, policy, objective), Location.of(out)
    kind, header = path.suffix.lower(), path.with_suffix(".h")
    require(
        kind in _RECOGNISE,
        f"A controller is exported as .npz, .c or .onnx, and {path.name} names another format. "
        "Change --out.",
    )
    require(
        kind != ".onnx" or importlib.util.find_spec("onnx") is not None,
        "An .onnx file needs itpo-jax's `onnx` extra. Install it.",
    )
    require(
        kind != ".c" or not re.search(r"[\"'\\\n?]", header.name),
        f"C cannot include a header named {header.name}. Change --out.",
    )
    require(
        kind != ".npz" or not callable(fallback),
        "An .npz file holds only a constant fallback. Pass a function to load_exported instead.",
    )
    control = settings_to_deploy(run, settings)
    for each in [path, header] if kind == ".c" else [path]:
        require_replaceable(each, _RECOGNISE[kind], "out")
    bound = bind(run, control).adapted
    flat, weights = Flat(bound), flat_weights(bound)
    if kind == ".npz":
        with replacing(path) as temporary, temporary.open("wb") as file:
            _contents(run, control, flat, weights, fallback).write(file)
        return path
    controller = Embedded(flat, run.spaces, interface_of(run, control, flat), fallback)
    if kind == ".onnx":
        files = {path: native.onnx_model(controller, weights)}
    else:
        source, declarations = native.c_files(controller, weights, header.name, control.acts_first)
        files = {header: declarations.encode(), path: source.encode()}
    for each, content in files.items():
        with replacing(each) as temporary:
            temporary.write_bytes(content)
    return path


def _contents(
    run: Run, control: ControlSettings, flat: Flat, weights: Arrays, fallback: Any
) -> Contents:
    header = Header(
        task=run.task.name,
        spaces=run.spaces,
        settings=control.flat(),
        versions=versions(),
        players=policy_ids(run, control),
        base_returns=run.summary().base_returns,
        base_limit=step_limit_of(run.path),
        interface=interface_of(run, control, flat),
        fallback=None
        if fallback is None
        else tuple(constant_action(fallback, run.spaces).tolist()),
    )
    programs = {
        "start": _serialized(flat.start, flat.start_inputs),
        "step": _serialized(flat.step, flat.step_inputs),
    }
    return Contents(header=header, programs=programs, weights=list(map(np.asarray, weights)))


def _serialized(function: Any, inputs: tuple[Any, ...]) -> bytearray:
    # With tracebacks, the file would hold the paths of the machine that wrote it.
    limit = jax.config.jax_traceback_in_locations_limit  # type: ignore[attr-defined]
    jax.config.update("jax_traceback_in_locations_limit", 0)
    try:
        return jax.export.export(function, platforms=PLATFORMS)(*inputs).serialize()
    except (ValueError, NotImplementedError) as error:
        raise ItpoError(
            f"JAX cannot export this controller ({error!s:.300}). A policy of your own must be "
            "pure JAX, with no callback to Python."
        ) from error
    finally:
        jax.config.update("jax_traceback_in_locations_limit", limit)
