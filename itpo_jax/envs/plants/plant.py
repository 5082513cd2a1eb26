"""Simulates a small plant with set points, disturbances, sensor noise and a delay."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

Numbers = tuple[float, ...]
Box = tuple[Numbers, Numbers]  # the lowest values, then the highest
Flow = Callable[[Array, Array, Array], Array]  # (x, u, disturbance) -> dx/dt


class Pid(NamedTuple):
    """The action is `act(measured, goal)` plus an integral, which grows by `rate` of the same."""

    act: Callable[[Array, Array], Array]
    rate: Callable[[Array, Array], Array] | None = None
    limits: tuple[float, float] = (-jnp.inf, jnp.inf)  # of the integral
    shown: bool = False  # the integral ends the observation


class Disturbance(NamedTuple):
    """This is an Ornstein-Uhlenbeck process with mean 0."""

    std: float = 0.0
    steps: float = 1.0  # its time constant
    measured: bool = False  # it follows the set points in the observation


class PlantState(NamedTuple):
    x: Array
    goal: Array
    disturbance: Array
    queue: Array  # [delay, A] actions that have not had their effect yet, oldest first
    measured: Array  # the sensors' readings, with their noise
    integral: Array  # [A] the PID's
    step: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class Plant:
    """A plant's observation is its sensors' readings, then its set points.

    Attributes:
      move: `(x, u, disturbance) -> x` after one step.
      reward: `(x, u, goal)` after that step.
      sense: `(x, goal) ->` the sensors' true values.
      goals: the box from which set points are drawn anew every `hold` steps.
      observe: `(measured, goal) ->` the observation, for a plant that orders it otherwise.
      fails: `x ->` whether the episode ends.
      pid: a plausible, cautiously tuned feedback controller.
      learned: if not 0, the log is of a network that had so many updates, and not of the PID.
      gradient_decay: for each step, where a network is trained through the true equations.
      action_noise: the standard deviation in the log, in half of each action's range.
    """

    move: Flow
    reward: Callable[[Array, Array, Array], Array]
    start: Box
    actions: Box
    steps: int
    sense: Callable[[Array, Array], Array] = lambda x, goal: x
    noise: Numbers = (0.0,)
    goals: Box = ((), ())
    hold: int = 10**9
    observe: Callable[[Array, Array], Array] = lambda measured, goal: jnp.append(measured, goal)
    disturbance: Disturbance = dataclasses.field(default_factory=Disturbance)
    delay: int = 0
    fails: Callable[[Array], Array] = lambda x: jnp.zeros((), bool)
    pid: Pid
    learned: int = 0
    gradient_decay: float = 1.0
    action_noise: float = 0.1
    rows: int = 10_000

    def from_unit(self, action: Array) -> Array:
        low, high = jnp.array(self.actions)
        return jnp.asarray((low + high) / 2 + (high - low) / 2 * action)

    def to_unit(self, action: Array) -> Array:
        low, high = jnp.array(self.actions)
        return jnp.asarray((2 * action - low - high) / (high - low))

    def reset(self, key: Array) -> PlantState:
        keys, middle = jax.random.split(key, 4), self.from_unit(jnp.zeros(()))
        x, goal = _uniform(keys[0], self.start), _uniform(keys[1], self.goals)
        return PlantState(
            x=x,
            goal=goal,
            disturbance=self.disturbance.std * jax.random.normal(keys[2]),
            queue=jnp.tile(middle, (self.delay, 1)),
            measured=self._measure(x, goal, keys[3]),
            integral=jnp.zeros_like(middle),
            step=jnp.zeros((), int),
        )

    def step(self, state: PlantState, action: Array, key: Array) -> tuple[PlantState, Array, Array]:
        """Returns the next state, the reward, and whether the episode has failed."""
        goal_key, disturbance_key, noise_key = jax.random.split(key, 3)
        action = action.clip(*jnp.array(self.actions))
        queue = jnp.vstack([state.queue, action])
        x, step = self.move(state.x, queue[0], state.disturbance), state.step + 1
        goal = jnp.where(step % self.hold == 0, _uniform(goal_key, self.goals), state.goal)
        kept = jnp.exp(-1 / self.disturbance.steps)
        shock = self.disturbance.std * jnp.sqrt(1 - kept**2) * jax.random.normal(disturbance_key)
        growth = self.pid.rate(state.measured, state.goal) if self.pid.rate else 0.0
        after = PlantState(
            x=x,
            goal=goal,
            disturbance=kept * state.disturbance + shock,
            queue=queue[1:],
            measured=self._measure(x, goal, noise_key),
            integral=(state.integral + growth).clip(*self.pid.limits),
            step=step,
        )
        return after, self.reward(x, action, state.goal), self.fails(x)

    def observation(self, state: PlantState) -> Array:
        parts = [self.observe(state.measured, state.goal)]
        if self.disturbance.measured:
            parts.append(state.disturbance[None])
        if self.pid.shown:
            parts.append(state.integral)
        return jnp.concatenate(parts)

    def pid_action(self, state: PlantState) -> Array:
        return self.pid.act(state.measured, state.goal) + state.integral

    def _measure(self, x: Array, goal: Array, key: Array) -> Array:
        true = self.sense(x, goal)
        return true + jnp.array(self.noise) * jax.random.normal(key, true.shape)


def _uniform(key: Array, box: Box) -> Array:
    low, high = jnp.array(box)
    return jax.random.uniform(key, low.shape, minval=low, maxval=high)


def integrated(flow: Flow, period: float, pieces: int = 1, within: Box | None = None) -> Flow:
    """Returns a step of `period` by the classical Runge-Kutta method, with hard stops `within`."""
    h = period / pieces

    def move(x: Array, u: Array, d: Array) -> Array:
        for _ in range(pieces):
            k1 = flow(x, u, d)
            k2 = flow(x + h / 2 * k1, u, d)
            k3 = flow(x + h / 2 * k2, u, d)
            x += h / 6 * (k1 + 2 * k2 + 2 * k3 + flow(x + h * k3, u, d))
            x = x.clip(*jnp.array(within)) if within else x
        return x

    return move
