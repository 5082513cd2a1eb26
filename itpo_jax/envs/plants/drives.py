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
