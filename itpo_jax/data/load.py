"""Turns a log into a checked `Dataset`, with the task that it belongs to."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from itpo_jax.core.errors import ItpoError, require, require_choice, warn
from itpo_jax.core.types import Name
from itpo_jax.data import bounds, checks, lateness, structure
from itpo_jax.data.bounds import Bound
from itpo_jax.data.columns import Columns
from itpo_jax.data.dataset import Dataset, Origin, Reward
from itpo_jax.data.episodes import to_transitions
from itpo_jax.data.names import Naming
from itpo_jax.data.repairs import repair
from itpo_jax.data.smoothing import find_coordinates
from itpo_jax.envs.coordinates import Coordinates
from itpo_jax.envs.spaces import (
    Layout,
    Spaces,
    bounds_of,
    column_names,
    describe,
    layout_of,
    places_of,
    size_of,
)
from itpo_jax.envs.tasks import Task


class _Expected(NamedTuple):
    """This is what an environment says about the data that came from it."""

    layout: Layout | None = None
    bounds: tuple[Bound, Bound] = (-np.inf, np.inf)
    step_limit: int | None = None


def make_env(name: str, **kwargs: Any) -> gymnasium.Env:
    """Returns the environment of a D4RL name, Minari id or Gymnasium id.

    Keywords go to Gymnasium.
    """
    from itpo_jax.data.sources import find_task

    return find_task(name).make(**kwargs)


def load_dataset(
    name_or_path: Name | Sequence[Name] | Mapping[str, Any] | Sequence[Mapping[str, Any]] | Any,
    *,
    env: str | None = None,
    action_bounds: tuple[Bound, Bound] | None = None,
    columns: Naming | None = None,
    reward: Reward | None = None,
    late: Sequence[str] | None = None,
) -> Dataset:
    """Reads a log, and warns of what looks wrong in it.

    Args:
      name_or_path: a D4RL name, a Minari id or `MinariDataset`, "generated" or "generated-full";
        an HDF5 or npz file; a table (CSV, Parquet, Arrow or a workbook), or a folder, a glob or a
        list of them; a dict of arrays, or a list with a dict for each episode.
      env: the task that it belongs to, where its own name does not say.
      action_bounds: (low, high), in place of the environment's or the logged range.
      columns: the columns or arrays that hold a field, where their names are not usual ones, as
        in `{"observations": ["pos_*", "speed"], "actions": "torque"}`. Under "exogenous" go the
        observations that no action moves, by name or index. Default: those that seem so.
      reward: `f(observations, actions)`, on whole arrays, in place of logged rewards. If JAX
        can trace it, imagined rollouts use it too; otherwise it is learned from its values.
      late: those of "actions" and "rewards" that the log holds one row late. Default: as the log
        shows, with a refusal where it is unclear.
    """
    require(
        isinstance(columns, Mapping | None) and (reward is None or callable(reward)),
        "columns must be a dict from fields to names, and reward a function of (observations, "
        "actions). To read rewards from a column, give columns={'rewards': NAME}.",
    )
    late = [late] if isinstance(late, str) else late
    for name in late or ():
        require_choice("late", name, lateness.FIELDS)
    from itpo_jax.data.sources import find, find_task  # with every format's library, so not before

    task, naming = find_task(env) if env else None, dict(columns or {})
    declared = naming.pop("exogenous", None)
    found = find(name_or_path, task, naming, reward is None)
    task = task or found.task or Task(name=found.origin.name)
    # A Minari dataset's metadata is enough, so training on it needs no simulator.
    expected = _Expected(bounds=found.bounds) if found.bounds and not env else None
    expected = expected or _ask_environment(task)
    log = found.columns
    ours = found.origin.source in ("generated", "ogbench") or bool(found.origin.checksum)
    _match_layout(log, task, expected)
    repair(log, late and sorted(set(late)), ours=ours)
    given = action_bounds is not None
    limits = expected.bounds if action_bounds is None else action_bounds
    limits = bounds.to_true_units(log, limits, confirmed=given or ours)
    if reward:
        log.arrays["rewards"] = _computed(reward, log)
    log.findings += [] if ours else checks.check_columns(log)
    data = _assemble(log, found.origin, task, expected, limits)
    spaces = structure.with_structure(data, declared, log.notes)
    findings = [*log.findings, *([] if ours else checks.check_dataset(data, spaces.history))]
    for finding in findings:
        warn(finding)
    if still := checks.still_columns(data):
        log.notes.append(f"never changes, so nothing can be learned of it: {', '.join(still)}")
    return dataclasses.replace(
        data,
        spaces=spaces,
        reward_function=reward,
        findings=tuple(findings),
        notes=tuple(log.notes),
    )


def _computed(reward: Reward, columns: Columns) -> np.ndarray:
    inputs = [columns.arrays[name].view() for name in ("observations", "actions")]
    for each in inputs:
        each.flags.writeable = False
    try:
        values = np.asarray(reward(*inputs), np.float32)
    except Exception as error:  # the user's code can raise anything
        raise ItpoError(
            f"The reward function failed ({error!r}). It is given whole arrays: observations of "
            f"shape {inputs[0].shape} and actions of shape {inputs[1].shape}."
        ) from error
    require(
        values.shape in ((len(columns),), (len(columns), 1)),
        f"The reward function gave shape {values.shape}. Return one value for each of the "
        f"{len(columns):,} rows, as in observations[:, 0].",
    )
    bad = np.flatnonzero(~np.isfinite(values))
    require(not len(bad), f"The reward function is not finite at row {bad[:1]}. Mend it there.")
    return values.ravel()


def _ask_environment(task: Task) -> _Expected:
    if task.env_id is None:
        return _Expected()
    with task.make() as env:
        limit = env.spec.max_episode_steps if env.spec else None
    return _Expected(layout_of(env.observation_space), bounds_of(env.action_space), limit)


def _match_layout(columns: Columns, task: Task, expected: _Expected) -> None:
    """Brings the observations into the order of the environment's."""
    own, wanted = columns.layout, expected.layout
    require(
        not (wanted and columns.unordered_actions),
        f"The file keeps no order of the actions {describe(columns.action_layout)}. List them in "
        f"the order of {task.name}, with columns= or --columns.actions.",
    )
    if not wanted or wanted == own:
        return
    if sorted(own) == sorted(wanted):
        for name in columns.arrays.keys() & {"observations", "next_observations"}:
            columns.arrays[name] = columns.arrays[name][:, places_of(wanted, own)]
        columns.layout = wanted
        return
    require(
        columns.named and size_of(own) == size_of(wanted),
        f"The data's observations are {describe(own)}, but those of {task.name} are "
        f"{describe(wanted)}. Choose the --env that the data came from, or list the columns in "
        "its order with columns= or --columns.observations.",
    )
    if wanted[0][0]:
        columns.layout = wanted
        warn(f"The data's observations are taken to be, in this order: {describe(wanted)}.")


def _assemble(
    columns: Columns, origin: Origin, task: Task, expected: _Expected, limits: bounds.Bounds
) -> Dataset:
    # The bodies' observations are smooth, and their rule for a failure reads them as they are.
    coordinates = Coordinates() if task.body else find_coordinates(columns)
    rows = to_transitions(columns, coordinates, body=task.body, step_limit=expected.step_limit)
    low, high = bounds.complete(columns, limits, rows.actions)
    named = bool(columns.action_layout[0][0])
    spaces = Spaces(
        columns.layout,
        tuple(low.tolist()),
        tuple(high.tolist()),
        action_names=tuple(column_names(columns.action_layout, "action")) if named else (),
        fixed_actions=bounds.fixed_actions(columns, rows.actions),
        coordinates=coordinates,
        period=columns.period,
    )
    guessed = not np.isfinite(limits).all()
    return Dataset(**vars(rows), origin=origin, task=task, bounds_guessed=guessed, spaces=spaces)
