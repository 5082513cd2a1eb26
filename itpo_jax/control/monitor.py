"""Puts a planner between the plant's sensors and its actuators.

Each step checks the observation, learns how the plant has changed, asks the planner what the plant
should receive, and turns that into a command within the limits.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from flax import struct

from itpo_jax.control.following import Follower, Tracked
from itpo_jax.core.info import Info
from itpo_jax.core.structure import Structure
from itpo_jax.core.types import Array, Key
from itpo_jax.planning.limits import Margins, corrected
from itpo_jax.planning.planner import Planner
from itpo_jax.planning.trust_region import distance, project
from itpo_jax.world.actuators import Actuators
from itpo_jax.world.coverage import Coverage
from itpo_jax.world.residual import Residual

_HOLD_STEPS = 20  # commands, whose mean is held while a sensor is dead
_LARGEST_HELD = 0.9


class Situation(NamedTuple):
    """This is what a planner is told at each step."""

    actuators: Actuators
    residual: Residual | None
    goal: Array  # [G] in [-1, 1]
    last: Array  # [A] the command before this one, or NaN


class Deciding(NamedTuple):
    """This is how actions are chosen in one situation."""

    planner: Planner
    radius: Array | float | None = None  # for an action that has not been projected
    # To act first: the action of the planner's state as it is, with no update.
    current: Callable[[Any, Array], Array] | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Monitor:
    structure: Structure
    base: Callable[[Array], Array]
    # (s, a, a correction) -> the mean of s', and its expected error
    forecast: Callable[[Array, Array, Residual | None], tuple[Array, Array]]
    goal: Array  # the first
    coverage: Coverage | None = None
    falls_back: bool = False  # to the base policy, outside the coverage
    holds: bool = False  # the recent action, while a sensor is dead
    follower: Follower | None = None
    remember: Callable[[Array, Array], Array] | None = None  # (s, a) -> the policy's next state
    margins: Margins | None = None
    largest_change: np.ndarray | None = None  # [A] of a command in one step


class MonitorState(struct.PyTreeNode):
    inner: Any  # the planner's state
    tracked: Tracked | None
    observation: Array  # [S] the last one, or NaN
    commands: Array  # [2, A] the last two, newest first, or NaN
    goal: Array
    on_base: Array  # the base policy plays this episode
    held: Array  # [A] the mean of the recent commands
    memory: Array  # the policy's own state, at the last observation
    jumped: Array  # out of the data's range, and not yet back


def _sensors(coverage: Coverage, state: MonitorState, s: Array) -> tuple[Array, Array, Array]:
    """Returns whether the observation is outside the data, is a dead sensor's, and has jumped.

    A plant leaves its range gradually. A dead sensor jumps out of it, or stands still there.
    """
    beyond, change = ~((coverage.low <= s) & (s <= coverage.high)), jnp.abs(s - state.observation)
    leap = (change > (coverage.high - coverage.low) / 4) | ~jnp.isfinite(s)
    jumped = (beyond & (leap | state.jumped)).any()
    return beyond.any(), jumped | (beyond & ~(change > 0)).any(), jumped


def remembering(planner: Planner, structure: Structure, remember: Callable[..., Array]) -> Planner:
    """Returns a planner that keeps the policy's own state, and does nothing else."""

    def step(state: Any, s: Array) -> tuple[Any, Array, Info]:
        inner, action, info = planner.step(state[0], s := structure.with_memory(s, state[1]))
        return (inner, remember(s, action)), action, info

    return Planner(lambda key: (planner.init(key), jnp.zeros(structure.memory)), step)


def monitored(decide: Callable[[Situation], Deciding], monitor: Monitor) -> Planner:
    """Returns the whole controller as a planner.

    With `Deciding.current`, the action does not depend on this step's update. That starts from the
    forecast of the next state, as in the real-time iteration of Diehl, Bock and Schlöder (2005).
    """
    coverage, follower, size = monitor.coverage, monitor.follower, monitor.structure.actions

    def situation(tracked: Tracked | None, goal: Array, last: Array) -> Situation:
        if tracked is None:
            return Situation(Actuators.unchanged(size), None, goal, last)
        return Situation(tracked.belief.actuators, tracked.residual, goal, last)

    def init(key: Key) -> MonitorState:
        tracked, no = follower.first(monitor.base) if follower else None, jnp.zeros((), bool)
        commands = jnp.full((2, size), jnp.nan)
        return MonitorState(
            inner=decide(situation(tracked, monitor.goal, commands[0])).planner.init(key),
            tracked=tracked,
            observation=jnp.full(monitor.structure.size, jnp.nan),
            commands=commands,
            goal=monitor.goal,
            on_base=no,
            held=monitor.base(coverage.states.mean) if coverage else jnp.zeros(size),
            memory=jnp.zeros(monitor.structure.memory),
            jumped=no | no,
        )

    def seen(now: Situation, s: Array) -> Array:
        return follower.ahead(now.actuators, s, jnp.nan_to_num(now.last)) if follower else s

    def forecast(now: Situation, s: Array, command: Array) -> tuple[Array, Array]:
        if not follower:
            return monitor.forecast(s, command, None)
        earlier = jnp.where(jnp.isnan(now.last), command, now.last)
        received = now.actuators.received(command, earlier).clip(-1, 1)
        return monitor.forecast(follower.as_received(now.actuators, s), received, now.residual)

    def within_limits(now: Situation, s: Array, command: Array) -> Array:
        box = -jnp.ones(size), jnp.ones(size)
        if (largest := monitor.largest_change) is not None:
            box = jnp.fmax(now.last - largest, -1), jnp.fmin(now.last + largest, 1)
            command = command.clip(*box)
        if monitor.margins is None:
            return command
        return corrected(monitor.margins, lambda a: forecast(now, s, a), s, command, box)

    def step(state: MonitorState, s: Array) -> tuple[MonitorState, Array, Info]:
        if monitor.remember:
            # It stands still over a step that was missed, or had no sound observation.
            memory = monitor.remember(state.observation, state.commands[0])
            sound = jnp.isfinite(memory).all() & ~state.jumped
            s = monitor.structure.with_memory(s, jnp.where(sound, memory, state.memory))
        outside = dead = jumped = jnp.zeros((), bool)
        if coverage:
            outside, dead, jumped = _sensors(coverage, state, s)
            dead &= monitor.holds
        last, tracked = state.commands[0], state.tracked
        if follower and tracked:
            after = jnp.where(dead, jnp.nan, s)
            tracked = follower.observe(tracked, state.observation, state.commands, after)
        now = situation(state.tracked, state.goal, last)
        if (deciding := decide(now)).current:
            wanted, held_back = deciding.current(state.inner, z := seen(now, s)), jnp.zeros(())
        else:
            deciding = decide(now := situation(tracked, state.goal, last))
            inner, wanted, info = deciding.planner.step(state.inner, z := seen(now, s))
            held_back = info.held_back
        base_action = monitor.base(z)
        wanted = jnp.where(jnp.isfinite(wanted).all(), wanted, base_action)
        if deciding.radius is not None:
            wanted, kept = project(wanted, base_action, deciding.radius)
            held_back = 1 - kept
        to_base = state.on_base | (outside & monitor.falls_back)
        wanted, held_back = optax.tree.where(to_base, (base_action, 1.0), (wanted, held_back))
        command = now.actuators.command(wanted) if follower else wanted
        command = jnp.where(dead, state.held.clip(-_LARGEST_HELD, _LARGEST_HELD), command)
        command = within_limits(now, jnp.where(dead, jnp.nan, s), command)
        if deciding.current:
            expected, later = forecast(now, s, command)[0], situation(tracked, state.goal, command)
            if monitor.remember:
                expected = monitor.structure.with_memory(expected, monitor.remember(s, command))
            inner, _, info = decide(later).planner.step(state.inner, expected)
        mean, error = monitor.forecast(state.observation, last, None)
        found = situation(tracked, state.goal, last)
        info = info.replace(
            action_shift=distance(wanted, base_action),
            held_back=held_back,
            distance=coverage.distance(s) if coverage else jnp.float32(jnp.nan),
            fell_back=to_base,
            base_action=base_action,
            surprise=distance(((s - mean) / error)[monitor.structure.predicted], jnp.zeros(())),
            gains=found.actuators.gains,
            offsets=found.actuators.offsets,
            delay=found.actuators.delay,
            corrected=found.residual.in_use if found.residual else jnp.zeros(()),
            outside=outside,
        )
        new = state.replace(
            inner=inner,
            tracked=tracked,
            observation=s,
            commands=jnp.stack([command, last]),
            held=jnp.where(outside, state.held, state.held + (command - state.held) / _HOLD_STEPS),
            memory=s[monitor.structure.plant :],
            jumped=jumped,
        )
        return new, command, info

    return Planner(init, step)
