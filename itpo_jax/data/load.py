"""From a log to a checked Dataset, with the task that it belongs to."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from itpo_jax.core.errors import ItpoError, require, warn
from itpo_jax.core.types import Name
from itpo_jax.data import checks
from itpo_jax.data.columns import Columns, Naming
from itpo_jax.data.dataset import Dataset, Origin, Transitions
from itpo_jax.data.episodes import to_transitions
from itpo_jax.data.repairs import repair
from itpo_jax.envs.spaces import Layout, Spaces, bounds_of, describe, layout_of
from itpo_jax.envs.tasks import Task

Bound = float | Sequence[float] | np.ndarray
Reward = Callable[[np.ndarray, np.ndarray], ArrayLike]


class _Expected(NamedTuple):
    """What an environment says about the data that came from it."""

    layout: Layout | None = None
    bounds: tuple[Bound, Bound] = (-np.inf, np.inf)
    step_limit: int | None = None


def make_env(name: str, **kwargs: Any) -> gymnasium.Env:
    """The environment of a D4RL name, Minari id or Gymnasium id. Keywords go to Gymnasium."""
    from itpo_jax.data.sources import find_task

    return find_task(name).make(**kwargs)


def load_dataset(
    name_or_path: Name | Sequence[Name] | Mapping[str, Any] | Sequence[Mapping[str, Any]] | Any,
    *,
    env: str | None = None,
    action_bounds: tuple[Bound, Bound] | None = None,
    columns: Naming | None = None,
    reward: Reward | None = None,
) -> Dataset:
    """Reads a log, and warns of what looks wrong in it.

    Args:
      name_or_path: a D4RL name, a Minari id or `MinariDataset`, "generated" or "generated-full";
        an HDF5 or npz file; a CSV or Parquet file, or a folder, a glob or a list of them; a dict of
        arrays, or a list with a dict for each episode.
      env: the task that it belongs to, where its own name does not say.
      action_bounds: (low, high), in place of the environment's or the logged range.
      columns: the columns or arrays that hold a field, where their names are not usual ones, as
        in `{"observations": ["pos_*", "speed"], "actions": "torque"}`.
      reward: `f(observations, actions)`, on whole arrays, in place of logged rewards.
    """
    require(
        isinstance(columns, Mapping | None) and (reward is None or callable(reward)),
        "columns must be a dict from fields to names, and reward a function of (observations, "
        "actions). To read rewards from a column, give columns={'rewards': NAME}.",
    )
    from itpo_jax.data.sources import find, find_task  # with every format's library, so not before

    task = find_task(env) if env else None
    found = find(name_or_path, task, columns or {}, reward is None)
    task = task or found.task or Task(name=found.origin.name)
    # A Minari dataset's metadata is enough, so training on it needs no simulator.
    expected = _Expected(bounds=found.bounds) if found.bounds and not env else None
    repair(found.columns)
    if reward:
        found.columns.arrays["rewards"] = _computed(reward, found.columns)
    ours = found.origin.source == "generated" or found.origin.checksum == "verified"
    findings = [] if ours else list(checks.check_columns(found.columns))
    data = _assemble(
        found.columns, found.origin, task, expected or _ask_environment(task), action_bounds
    )
    findings += [] if ours else checks.check_dataset(data, logged_rewards=reward is None)
    for finding in findings:
        warn(finding)
    notes = data.notes
    if still := checks.still_columns(data):
        notes = (*notes, f"never changes, so nothing can be learned of it: {', '.join(still)}")
    return dataclasses.replace(data, findings=tuple(findings), notes=notes)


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


def _assemble(
    columns: Columns,
    origin: Origin,
    task: Task,
    expected: _Expected,
    action_bounds: tuple[Bound, Bound] | None,
) -> Dataset:
    layout, notes = columns.layout, []
    if expected.layout and expected.layout != layout:
        flat = (("", sum(size for _, size in expected.layout)),)
        require(
            layout == flat or (columns.named and sum(size for _, size in layout) == flat[0][1]),
            f"The data's observations are {describe(layout)}, but those of {task.name} are "
            f"{describe(expected.layout)}. Choose the --env that the data came from.",
        )
        if expected.layout != flat:
            layout = expected.layout
            warn(
                f"The data's flat observations are taken to be, in this order: {describe(layout)}."
            )
    rows = to_transitions(columns, body=task.body, step_limit=expected.step_limit)

    low, high = _bounds(rows, expected.bounds if action_bounds is None else action_bounds)
    if guessed := not (np.isfinite(low) & np.isfinite(high)).all():
        low = np.where(np.isfinite(low), low, rows.actions.min(0))
        high = np.where(np.isfinite(high), high, rows.actions.max(0))
        notes.append(
            f"no action bounds given: using the logged range, {low.round(3)} to {high.round(3)} "
            "(--action_low and --action_high set others)"
        )
    slack = 1e-6 * (high - low)
    outside = ((rows.actions < low - slack) | (rows.actions > high + slack)).any(1).sum()
    if outside:
        warn(
            f"{outside:,} of {len(rows):,} rows have an action outside the bounds {low} to {high}. "
            "Training clips them; if there are many, check the task and the actions' units."
        )
    return Dataset(
        **vars(dataclasses.replace(rows, notes=(*rows.notes, *notes))),
        origin=origin,
        task=task,
        bounds_guessed=guessed,
        spaces=Spaces(layout, tuple(low.tolist()), tuple(high.tolist())),
    )


def _bounds(rows: Transitions, bounds: tuple[Bound, Bound]) -> tuple[np.ndarray, np.ndarray]:
    size = rows.actions.shape[1]
    for bound in bounds:
        require(
            np.shape(bound) in ((), (size,)),
            f"The data's actions have {size} numbers, but the bounds have {np.size(bound)}. "
            "Choose the --env that the data came from, or give one bound per action.",
        )
    low, high = (np.broadcast_to(np.asarray(bound, np.float32), size) for bound in bounds)
    require(bool((low <= high).all()), f"The lower action bound {low} must not pass {high}.")
    return low, high
