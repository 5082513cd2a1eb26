"""Writes a run's controller to one file."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from itpo_jax.agents.own import Policy
from itpo_jax.control.bound import bind
from itpo_jax.control.controller import settings_to_deploy
from itpo_jax.control.flat import Flat, flat_weights
from itpo_jax.control.identity import policy_ids
from itpo_jax.core.errors import ItpoError, require
from itpo_jax.core.types import Name
from itpo_jax.deploy.exported import PLATFORMS, Contents, Header, is_exported
from itpo_jax.run.record import open_run
from itpo_jax.run.refinement import step_limit_of
from itpo_jax.store.files import replacing, require_replaceable
from itpo_jax.store.location import Location
from itpo_jax.store.versions import versions


def export(run_dir: Name, out: Name, *, policy: Policy | None = None, **settings: Any) -> Path:
    """Writes the controller that `load_controller` would give to one file, for `load_exported`.

    The file holds programs for CPU, CUDA and TPU. A `policy` is traced into them, so that loading
    needs none of its code.
    """
    run, path = open_run(run_dir, policy), Location.of(out)
    require(
        path.suffix.lower() == ".npz",
        f"A controller is exported as .npz, and {path.name} names another format. Change --out.",
    )
    control = settings_to_deploy(run, settings)
    require_replaceable(path, is_exported, "out")
    bound = bind(run, control).adapted
    flat = Flat(bound, run.spaces.state_size)
    host = flat.host_answer if control.acts_first else None
    action = jax.ShapeDtypeStruct((run.spaces.action_size,), np.float32)
    programs = {
        "start": _serialized(flat.start, flat.start_inputs),
        "step": _serialized(flat.step, flat.step_inputs),
        "forecast": _serialized(flat.forecast, (*flat.step_inputs[::2], action)),
    }
    if control.acts_first and not host:
        programs["answer"] = _serialized(flat.answer, flat.step_inputs)
    header = Header(
        task=run.task.name,
        spaces=run.spaces,
        settings=control.flat(),
        versions=versions(),
        players=policy_ids(run, control),
        base_returns=run.summary().base_returns,
        base_limit=step_limit_of(run.path),
        operations=host.operations if host else None,
    )
    contents = Contents(
        header=header,
        programs=programs,
        weights=list(map(np.asarray, flat_weights(bound))),
        constants=host.constants if host else (),
    )
    with replacing(path) as temporary, temporary.open("wb") as file:
        contents.write(file)
    return path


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
