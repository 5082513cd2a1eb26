"""Defines electric drives."""

import jax.numpy as jnp
from jax import Array

from itpo_jax.envs.plants.plant import Disturbance, Pid, Plant, integrated


def _motor(x: Array, u: Array, load: Array) -> Array:
    current, speed = x
    torque = 0.1 * current - 0.001 * speed - load
    return jnp.array([(u[0] - current - 0.1 * speed) / 0.02, torque / 0.002])


# A DC motor keeps its speed under an unmeasured load, and pays for its current.
MOTOR = Plant(
    move=integrated(_motor, 0.02),
    reward=lambda x, u, goal: -jnp.abs(x[1] - goal[0]) / 20 - 0.002 * x[0] ** 2,
    start=((-1, -50), (1, 50)),
    actions=((-24,), (24,)),
    steps=150,
    noise=(0.1, 1.0),
    goals=((-150,), (150,)),
    hold=50,
    disturbance=Disturbance(0.2, 30),
    pid=Pid(lambda y, goal: 0.08 * (goal - y[1]), lambda y, goal: 0.01 * (goal - y[1]), (-24, 24)),
)


def _elastic(x: Array, u: Array, d: Array) -> Array:
    motor, load, twist = x
    shaft = 40 * twist + 0.05 * (motor - load)
    return jnp.array([(u[0] - shaft) / 0.2, (shaft - 0.1 * load) / 0.2, motor - load])


# A motor turns a load through a soft shaft, whose twist has no sensor.
ELASTIC = Plant(
    move=integrated(_elastic, 0.02),
    reward=lambda x, u, goal: -jnp.abs(x[1] - goal[0]) - 0.02 * jnp.square(40 * x[2]),
    start=((-0.5, -0.5, -0.01), (0.5, 0.5, 0.01)),
    actions=((-4,), (4,)),
    steps=150,
    sense=lambda x, goal: x[:2],
    goals=((-3,), (3,)),
    hold=50,
    pid=Pid(lambda y, goal: 1.2 * (goal - y[0]), lambda y, goal: 0.04 * (goal - y[0]), (-2, 2)),
)

# A positioning axis has dry friction, and a fieldbus that delays its commands.
SERVO = Plant(
    move=integrated(
        lambda x, u, d: jnp.array([x[1], 20 * u[0] - 2 * x[1] - 2 * jnp.tanh(x[1] / 0.05)]), 0.02, 2
    ),
    reward=lambda x, u, goal: -jnp.abs(x[0] - goal[0]) - 0.05 * u[0] ** 2,
    start=((-0.5, 0), (0.5, 0)),
    actions=((-1,), (1,)),
    steps=180,
    noise=(0.002, 0.05),
    goals=((-1,), (1,)),
    hold=60,
    delay=2,
    pid=Pid(lambda y, goal: 1.2 * (goal - y[0]) - 0.35 * y[1]),
)


def _windings(i: Array, v: Array, d: Array) -> Array:
    induced = (400 + d) * jnp.array([-0.002 * i[1], 0.002 * i[0] + 0.05])
    return (v - 0.4 * i - induced) / 0.002


# The two currents of a synchronous motor are coupled by its speed, which is measured.
CURRENTS = Plant(
    move=integrated(_windings, 5e-4),
    reward=lambda x, u, goal: -jnp.abs(x - goal).sum() / 4,
    start=((-2, -2), (0, 2)),
    actions=((-20, 0), (20, 40)),
    steps=120,
    noise=(0.05,),
    goals=((-5, -8), (0, 8)),
    hold=40,
    disturbance=Disturbance(40, 100, measured=True),
    delay=1,
    pid=Pid(
        act=lambda y, goal: jnp.array([0, 20]) + 0.8 * (goal - y),
        rate=lambda y, goal: 0.1 * (goal - y),
        limits=(-20, 20),
    ),
)


def _converter(x: Array, duty: Array, load: Array) -> Array:
    current, voltage = x
    across = 24 * duty[0] - voltage - 0.2 * current
    return jnp.array([across / 1e-3, (current - voltage / 10 - load) / 4.7e-4])


# A buck converter's filter rings, and its load drifts.
CONVERTER = Plant(
    move=integrated(_converter, 2e-4),
    reward=lambda x, u, goal: -jnp.abs(x[1] - goal[0]) / 2 - 0.01 * x[0] ** 2,
    start=((1, 11), (1.4, 13)),
    actions=((0,), (1,)),
    steps=150,
    noise=(0.02,),
    goals=((8,), (16,)),
    hold=50,
    disturbance=Disturbance(0.2, 30),
    pid=Pid(
        act=lambda y, goal: 0.5 + 0.01 * (goal - y[1]) - 0.05 * (y[0] - 1.2),
        rate=lambda y, goal: 0.003 * (goal - y[1]),
        limits=(-0.5, 0.5),
    ),
)


def _magnet(x: Array, u: Array, d: Array) -> Array:
    gap, speed, current = x
    pull = jnp.square(0.02 * current / jnp.maximum(gap, 0.003))
    return jnp.array([speed, 9.81 * (1 - pull), (u[0] - current) / 0.01])


# A magnet holds a ball in the air. Left alone, the ball drops or sticks to it.
MAGNET = Plant(
    move=integrated(_magnet, 0.005, within=((0.003, -2, 0), (0.05, 2, 2))),
    reward=lambda x, u, goal: jnp.exp(-jnp.abs(x[0] - goal[0]) / 0.002),
    start=((0.018, 0, 0.95), (0.022, 0, 1.05)),
    actions=((0,), (2,)),
    steps=160,
    goals=((0.015,), (0.025,)),
    hold=80,
    fails=lambda x: (x[0] < 0.005) | (x[0] > 0.04),
    pid=Pid(lambda y, goal: y[0] / 0.02 + 12 * (y[0] - goal) + 2.3 * y[1]),
    action_noise=0.05,
)


def _turbine(x: Array, u: Array, gust: Array) -> Array:
    speed, pitch = x
    torque = jnp.square(1 + gust / 16) * (2 - 0.07 * pitch) / jnp.maximum(speed, 0.3)
    return jnp.array([(torque - 1) / 4, (u[0] - pitch) / 0.4])


# A wind turbine pitches its blades to keep its rated speed in gusts, and pays for moving them.
TURBINE = Plant(
    move=integrated(_turbine, 0.2, within=((0.3, 0), (2, 28))),
    reward=lambda x, u, goal: -jnp.abs(x[0] - 1) / 0.02 - 0.05 * (u[0] - x[1]) ** 2,
    start=((0.97, 13), (1.03, 15)),
    actions=((0,), (28,)),
    steps=200,
    noise=(0.002, 0.05),
    disturbance=Disturbance(1.2, 30),
    pid=Pid(lambda y, goal: 14 + 40 * (y[:1] - 1), lambda y, goal: 3 * (y[:1] - 1), (-14, 14)),
    learned=20,
)


def _web(x: Array, u: Array, d: Array) -> Array:
    tension, speeds = x[0], x[1:]
    pulled = (u + 0.02 * tension * jnp.array([1, -1]) - 0.5 * speeds) / 0.2
    return jnp.append(200 * (speeds[1] - speeds[0]) - speeds[1] * tension, pulled)


def _rolls(y: Array, goal: Array) -> Array:
    tension, speed = goal - y
    return jnp.asarray(speed + 0.02 * tension * jnp.array([-1, 1]))


# Two driven rolls set the tension and the speed of an elastic web between them.
WINDER = Plant(
    move=integrated(_web, 0.05),
    reward=lambda x, u, goal: -jnp.abs(x[::2] - goal) @ jnp.array([0.25, 8]),
    start=((9, 0.94, 0.99), (11, 0.96, 1.01)),
    actions=((-0.5, -0.1), (1.1, 1.5)),
    steps=150,
    sense=lambda x, goal: x[::2],
    noise=(0.05, 0.003),
    goals=((5, 0.8), (15, 1.2)),
    hold=50,
    pid=Pid(
        act=lambda y, goal: jnp.array([0.3, 0.7]) + 0.2 * _rolls(y, goal),
        rate=lambda y, goal: 0.04 * _rolls(y, goal),
        limits=(-0.8, 0.8),
    ),
    action_noise=0.05,
)
