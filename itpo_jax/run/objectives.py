"""Examines a user's objective, recognises it again, and gives it the networks' units."""

import dataclasses
import functools
import runpy
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from itpo_jax.core.errors import ItpoError, require
from itpo_jax.core.goals import Goals, Numbers
from itpo_jax.core.objective import Objective
from itpo_jax.core.types import Array, Batch
from itpo_jax.envs.spaces import Spaces

_ROWS, _PROBES, _CANDIDATE_GOALS = 2000, 16, 256
_SLACK = 0.05  # of the bounds' width, by which a goal may lie beyond the log's


@dataclasses.dataclass(frozen=True, kw_only=True)
class ObjectiveRecord:
    """A run stores no code, so it keeps enough to tell whether it is given the same objective."""

    has_reward: bool
    goals: Goals
    # Over logged steps and all goals:
    poor_reward: float  # the 30th percentile
    reward_std: float
    margin_stds: Numbers  # one for each limit
    probes: tuple[Numbers, ...]  # some steps: the state, the action, the next state and the goal
    outputs: tuple[Numbers, ...]  # there: the reward, then the margins


@dataclasses.dataclass(frozen=True, eq=False)
class InUnits:
    """This is an objective on the networks' states, with actions and goals in [-1, 1]."""

    objective: Objective
    spaces: Spaces
    goals: Goals

    def _step(self, s: Array, a: Array, next_s: Array) -> tuple[Array, Array, Array]:
        spaces, present = self.spaces, self.spaces.structure.present
        s, next_s = (spaces.coordinates.decode(x[:present]) for x in (s, next_s))
        return s, spaces.traced_from_unit(a), next_s

    def reward(self, s: Array, a: Array, next_s: Array, goal: Array) -> Array:
        if self.objective.reward is None:
            return jnp.zeros(())
        found = self.objective.reward(*self._step(s, a, next_s), self.goals.from_unit(goal))
        return jnp.asarray(found, jnp.float32).reshape(())

    def margins(self, s: Array, a: Array, next_s: Array) -> Array:
        if self.objective.limits is None:
            return jnp.zeros(0)
        found = self.objective.limits(*self._step(s, a, next_s))
        return jnp.concatenate([jnp.ravel(x) for x in jax.tree.leaves(found)], dtype=jnp.float32)

    def outputs(self, row: Array) -> Array:
        """Returns the reward and the margins, from a step and its goal in one vector."""
        edges = np.cumsum([self.spaces.state_size, self.spaces.action_size, self.spaces.state_size])
        *step, goal = jnp.split(row, edges)
        return jnp.append(self.reward(step[0], step[1], step[2], goal), self.margins(*step))

    @functools.cached_property
    def compiled(self) -> Callable[[np.ndarray], Array]:
        return jax.jit(self.outputs)


def _bounds(objective: Objective) -> Goals:
    require(isinstance(objective, Objective), "objective must be an itpo_jax.Objective.")
    require(
        objective.reward is not None or objective.limits is not None,
        "The objective has neither a reward nor limits. Give it one, or leave it out.",
    )
    if objective.goal_bounds is None:
        return Goals()
    require(
        objective.reward is not None, "Only a reward reads the goal. Add one, or drop goal_bounds."
    )
    message = (
        "goal_bounds must be (low, high): two sequences of finite numbers, of one length, with "
        f"low below high; got {objective.goal_bounds!r:.200}."
    )
    try:
        low, high = np.array(objective.goal_bounds, float).reshape(2, -1)
    except (TypeError, ValueError) as error:
        raise ItpoError(message) from error
    fine = len(objective.goal_bounds) == 2 and len(low) > 0 and np.isfinite(high - low).all()
    require(bool(fine and (low < high).all()), message)
    return Goals(*map(tuple, [low.tolist(), high.tolist()] * 2))


def _outputs(wanted: InUnits, rows: np.ndarray) -> np.ndarray:
    try:
        jax.eval_shape(jax.jacrev(wanted.outputs), rows[0])
        with jax.default_matmul_precision("highest"):
            return np.asarray(jax.jit(jax.vmap(wanted.outputs))(rows))
    except Exception as error:  # the user's code can raise anything
        raise ItpoError(
            f"The objective failed on observations of {wanted.spaces.observation_size} numbers and "
            f"an action of {wanted.spaces.action_size} ({error!s:.300}). Write "
            "reward(s, a, next_s, goal), which returns one number, and limits(s, a, next_s) with "
            "jax.numpy."
        ) from error


def _with_support(wanted: InUnits, steps: np.ndarray) -> Goals:
    """Adds the range of the goals that the logged steps serve best, as in hindsight relabelling."""
    goals = wanted.goals
    tried = np.random.default_rng(0).uniform(-1, 1, (_CANDIDATE_GOALS, goals.size))

    def best(step: Array) -> Array:
        return jax.vmap(lambda goal: wanted.outputs(jnp.append(step, goal))[0])(tried).argmax()

    reached = tried[np.asarray(jax.jit(jax.vmap(best))(steps))]
    low, high = np.quantile(reached, [0.005, 0.995], axis=0)
    # The other goals' own spacing limits how near a bound the best of them can be.
    slack = 2 * _SLACK + 2 * _CANDIDATE_GOALS ** (-1 / goals.size)
    # A weight, unlike a target, is always best at one of its bounds.
    is_target = (np.abs(reached) < 1 - slack).mean(0) > 0.01
    box = np.where(is_target, [low - slack, high + slack], [[-1], [1]]).clip(-1, 1)
    bounds = np.array([goals.low, goals.high])
    low, high = np.where(np.abs(box) == 1, bounds, goals.from_unit(box)).tolist()
    return dataclasses.replace(goals, supported_low=tuple(low), supported_high=tuple(high))


def examine(objective: Objective, spaces: Spaces, rows: Batch) -> ObjectiveRecord:
    """Refuses an objective that cannot be planned with, and measures it on some logged steps."""
    wanted = InUnits(objective, spaces, _bounds(objective))
    steps = np.hstack([rows.observations, rows.actions, rows.next_observations])
    steps = steps[:: 1 + len(steps) // _ROWS]
    goals = np.random.default_rng(0).uniform(-1, 1, (len(steps), wanted.goals.size))
    inputs = np.hstack([steps, goals], dtype=np.float32)
    outputs = _outputs(wanted, inputs)
    require(
        bool(np.isfinite(outputs).all()),
        "The objective gives values that are not finite on logged steps. Check its divisions, "
        "roots and logarithms.",
    )
    stds, some = outputs.std(0), slice(None, None, 1 + len(steps) // _PROBES)
    require(
        objective.reward is None or np.ptp(outputs[:, 0]) > 0,
        "The objective's reward is the same on every logged step, so it shows no way to go. Give "
        "it a slope, such as minus the distance from what is wanted.",
    )
    return ObjectiveRecord(
        has_reward=objective.reward is not None,
        goals=_with_support(wanted, steps) if wanted.goals.size else wanted.goals,
        poor_reward=float(np.quantile(outputs[:, 0], 0.3)),
        reward_std=float(stds[0]),
        margin_stds=tuple(np.where(stds > 0, stds, 1)[1:].tolist()),
        probes=tuple(map(tuple, inputs[some].tolist())),
        outputs=tuple(map(tuple, outputs[some].tolist())),
    )


def require_same_objective(record: ObjectiveRecord, objective: Objective, spaces: Spaces) -> None:
    bounds, wanted = _bounds(objective), InUnits(objective, spaces, record.goals)
    same = (bounds.low, bounds.high) == (record.goals.low, record.goals.high)
    if same:
        found = _outputs(wanted, np.array(record.probes, np.float32))
        tolerance = 1e-3 * np.array([record.reward_std, *record.margin_stds])
        same = found.shape == np.shape(record.outputs) and bool(
            (np.abs(found - record.outputs) <= tolerance + 1e-5 * np.abs(found)).all()
        )
    require(
        same,
        "This is not the objective that the run was trained for: its reward, its limits or its "
        "goal_bounds differ. Pass that one, or make a run for this one with itpo_jax.retarget.",
    )


def from_file(name: str) -> Objective:
    """Runs a user's Python file, named as FILE.py or FILE.py:NAME, and returns its `Objective`."""
    file, _, variable = name.rpartition(":") if ".py:" in name else (name, "", "objective")
    path = Path(file).expanduser()
    require(
        path.is_file() and path.suffix == ".py",
        f"There is no Python file {path}. --objective names one that sets "
        "`objective = itpo_jax.Objective(...)`.",
    )
    try:
        found = runpy.run_path(str(path)).get(variable)
    except Exception as error:  # the user's code can raise anything
        raise ItpoError(f"{path} failed as it ran ({error!r:.300}). Mend it.") from error
    if not isinstance(found, Objective):
        raise ItpoError(f"{path} must set `{variable} = itpo_jax.Objective(...)`.")
    return found
