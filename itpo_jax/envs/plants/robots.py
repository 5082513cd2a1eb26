"""Defines robots and vehicles."""

import jax.numpy as jnp
from jax import Array

from itpo_jax.envs.plants.plant import Disturbance, Pid, Plant, integrated


def _swing(x: Array, u: Array, d: Array) -> Array:
    speed = (x[1] + 0.05 * (15 * jnp.sin(x[0]) + 3 * u[0])).clip(-8, 8)
    return jnp.array([x[0] + 0.05 * speed, speed])


def _upright(x: Array, u: Array, goal: Array) -> Array:
    angle = jnp.arctan2(jnp.sin(x[0]), jnp.cos(x[0]))
    return -(angle**2) - 0.1 * x[1] ** 2 - 0.001 * u[0] ** 2


# It moves as Gymnasium's Pendulum-v1 does. The reward is for the state after the step.
PENDULUM = Plant(
    move=_swing,
    reward=_upright,
    start=((-jnp.pi, -1), (jnp.pi, 1)),
    actions=((-2,), (2,)),
    steps=200,
    sense=lambda x, goal: jnp.array([jnp.cos(x[0]), jnp.sin(x[0]), x[1]]),
    pid=Pid(lambda y, goal: jnp.where(y[0] > 0.8, -5 * y[1] - y[2], jnp.sign(y[2]))[None]),
    gradient_decay=0.9,
    action_noise=0.35,
)


def _target(goal: Array) -> Array:
    return 0.2 * jnp.sqrt(goal[0]) * jnp.array([jnp.cos(goal[1]), jnp.sin(goal[1])])


def _miss(x: Array, goal: Array) -> Array:
    angles, links = x[:2].cumsum(), jnp.array([0.1, 0.11])
    return jnp.array([links @ jnp.cos(angles), links @ jnp.sin(angles)]) - _target(goal)


def _reach(y: Array, goal: Array) -> Array:
    tip, upper_arm = y[8:] + y[4:6], 0.1 * y[jnp.array([0, 2])]
    levers = jnp.stack([tip, tip - upper_arm])
    return -8 * (levers[:, 0] * y[9] - levers[:, 1] * y[8]) - 0.02 * y[6:8]


# This is Gymnasium's Reacher-v5, less the links' own inertia, which its motors' far exceeds.
REACHER = Plant(
    move=integrated(lambda x, u, d: jnp.append(x[2:], 200 * u - x[2:]), 0.02),
    reward=lambda x, u, goal: -jnp.sqrt(jnp.square(_miss(x, goal)).sum() + 1e-12) - u @ u,
    start=((-0.1, -0.1, -0.005, -0.005), (0.1, 0.1, 0.005, 0.005)),
    actions=((-1, -1), (1, 1)),
    steps=50,
    sense=lambda x, goal: jnp.concatenate(
        [jnp.cos(x[:2]), jnp.sin(x[:2]), _target(goal), x[2:], _miss(x, goal)]
    ),
    goals=((0, -jnp.pi), (1, jnp.pi)),
    observe=lambda measured, goal: measured,
    pid=Pid(_reach),
    rows=15_000,
)

# A ball rolls to its set point on a tilting beam, and can fall off the end.
BEAM = Plant(
    move=integrated(
        lambda x, u, d: jnp.array([x[1], -7 * jnp.sin(x[2]), u[0]]),
        0.05,
        within=((-1, -5, -0.4), (1, 5, 0.4)),
    ),
    reward=lambda x, u, goal: jnp.exp(-10 * jnp.abs(x[0] - goal[0])) - 0.05 * u[0] ** 2,
    start=((-0.3, -0.1, -0.05), (0.3, 0.1, 0.05)),
    actions=((-1,), (1,)),
    steps=120,
    goals=((-0.35,), (0.35,)),
    hold=60,
    fails=lambda x: jnp.abs(x[0]) > 0.5,
    pid=Pid(lambda y, goal: 6 * ((3 * (y[0] - goal) + 3 * y[1]) / 7 - y[2])),
    learned=20,
    action_noise=0.2,
)


def _crane(x: Array, u: Array, d: Array) -> Array:
    _, speed, angle, turning = x
    swing = -(9.81 * jnp.sin(angle) + u[0] * jnp.cos(angle)) / 2 - 0.05 * turning
    return jnp.array([speed, u[0], turning, swing])


# A gantry brings a load on a rope of 2 m to its set point. Its PD ignores the swing.
CRANE = Plant(
    move=integrated(_crane, 0.1, within=((-6, -3, -1.5, -5), (6, 3, 1.5, 5))),
    reward=lambda x, u, goal: -jnp.abs(x[0] + 2 * jnp.sin(x[2]) - goal[0]) - 0.02 * u[0] ** 2,
    start=((-1, 0, -0.05, 0), (1, 0, 0.05, 0)),
    actions=((-2,), (2,)),
    steps=150,
    goals=((-2,), (2,)),
    hold=75,
    pid=Pid(lambda y, goal: 0.6 * (goal - y[0]) - 1.3 * y[1]),
)


def _quadrotor(x: Array, u: Array, wind: Array) -> Array:
    sideways, up = wind - u[0] * jnp.sin(x[2]), u[0] * jnp.cos(x[2]) - 9.81
    return jnp.append(x[3:], jnp.array([sideways, up, u[1]]))


def _hover(y: Array, goal: Array) -> Array:
    sideways, up = 2 * (goal - y[:2]) - 2.5 * y[3:5]
    return jnp.array([9.81 + up, 30 * (-sideways / 9.81 - y[2]) - 9 * y[5]])


# A quadrotor flies in a vertical plane, in gusts. The actions are its two accelerations.
QUADROTOR = Plant(
    move=integrated(_quadrotor, 0.05),
    reward=lambda x, u, goal: jnp.exp(-2 * jnp.sqrt(jnp.square(x[:2] - goal).sum() + 1e-6)),
    start=((-0.5, -0.5, -0.1, 0, 0, 0), (0.5, 0.5, 0.1, 0, 0, 0)),
    actions=((5, -15), (15, 15)),
    steps=120,
    noise=(0.005, 0.005, 0.005, 0.02, 0.02, 0.02),
    goals=((-1, -1), (1, 1)),
    hold=60,
    disturbance=Disturbance(0.5, 20),
    fails=lambda x: (jnp.abs(x[:3]) > jnp.array([3, 3, 1.2])).any(),
    pid=Pid(_hover),
    learned=20,
)


def _lane(x: Array, u: Array, curvature: Array) -> Array:
    _, heading, wheels = x
    turning = 15 * (jnp.tan(wheels) / 2.7 - curvature)
    return jnp.array([15 * jnp.sin(heading), turning, (u[0] - wheels) / 0.2])


# A car keeps to the middle of a lane at 15 m/s, and measures the road's curvature.
LANE = Plant(
    move=integrated(_lane, 0.05, within=((-5, -0.5, -1), (5, 0.5, 1))),
    reward=lambda x, u, goal: -jnp.abs(x[0]) - 20 * u[0] ** 2,
    start=((-0.5, -0.02, 0), (0.5, 0.02, 0)),
    actions=((-0.1,), (0.1,)),
    steps=200,
    noise=(0.02, 0.002, 0.001),
    disturbance=Disturbance(0.008, 40, measured=True),
    delay=2,
    pid=Pid(lambda y, goal: (-0.025 * y[0] - 0.45 * y[1])[None]),
    learned=20,
)


def _pole(x: Array, u: Array, d: Array) -> Array:
    _, speed, angle, turning = x
    return jnp.array([speed, u[0], turning, (9.81 * jnp.sin(angle) - u[0] * jnp.cos(angle)) / 0.7])


# A cart carries an upright pole to its set point.
POLE = Plant(
    move=integrated(_pole, 0.04),
    reward=lambda x, u, goal: jnp.exp(-2 * jnp.abs(x[0] - goal[0])) - 0.005 * u[0] ** 2,
    start=((-0.5, 0, -0.05, 0), (0.5, 0, 0.05, 0)),
    actions=((-8,), (8,)),
    steps=150,
    noise=(0.002, 0.01, 0.002, 0.01),
    goals=((-1,), (1,)),
    hold=75,
    fails=lambda x: (jnp.abs(x[0]) > 2.5) | (jnp.abs(x[2]) > 0.7),
    pid=Pid(lambda y, goal: 1.2 * (y[0] - goal) + 2.2 * y[1] + 25 * y[2] + 5 * y[3]),
    learned=20,
)


def _ship(x: Array, u: Array, waves: Array) -> Array:
    _, turning, rudder = x
    yaw = (0.1 * (rudder + waves) - turning - 200 * turning**3) / 15
    return jnp.array([turning, yaw, 0.1 * jnp.tanh((u[0] - rudder) / 0.2)])


# A ship comes to its heading in waves. Its rudder is slow, and has no sensor.
SHIP = Plant(
    move=integrated(_ship, 2),
    reward=lambda x, u, goal: -jnp.abs(x[0] - goal[0]) - 0.1 * u[0] ** 2,
    start=((-0.3, 0, 0), (0.3, 0, 0)),
    actions=((-0.6,), (0.6,)),
    steps=150,
    sense=lambda x, goal: x[:2],
    noise=(0.002, 0.0005),
    goals=((-0.6,), (0.6,)),
    hold=50,
    disturbance=Disturbance(0.05, 20),
    pid=Pid(lambda y, goal: 0.6 * (goal - y[0]) - 8 * y[1]),
)


def _steer(y: Array, goal: Array) -> Array:
    (east, north), (cos, sin, speed) = goal - y[:2], y[2:]
    return jnp.array([0.8 * (cos * east + sin * north) - 1.6 * speed, cos * north - sin * east])


# A wheeled robot drives to its set point, and cannot move sideways.
ROVER = Plant(
    move=integrated(
        lambda x, u, d: jnp.array([x[3] * jnp.cos(x[2]), x[3] * jnp.sin(x[2]), u[1], u[0]]), 0.1
    ),
    reward=lambda x, u, goal: -jnp.sqrt(jnp.square(x[:2] - goal).sum() + 1e-6) - 0.02 * u @ u,
    start=((-1, -1, -jnp.pi, 0), (1, 1, jnp.pi, 0)),
    actions=((-2, -2), (2, 2)),
    steps=150,
    sense=lambda x, goal: jnp.array([x[0], x[1], jnp.cos(x[2]), jnp.sin(x[2]), x[3]]),
    goals=((-2, -2), (2, 2)),
    hold=50,
    pid=Pid(_steer),
    action_noise=0.2,
)


def _truck(x: Array, u: Array, slope: Array) -> Array:
    speed, force = x
    return jnp.array([force - 0.0005 * speed**2 - slope, (u[0] - force) / 0.6])


# A truck keeps its speed over hills that it cannot see, and pays for its fuel.
TRUCK = Plant(
    move=integrated(_truck, 0.3),
    reward=lambda x, u, goal: -jnp.abs(x[0] - goal[0]) / 2 - 0.2 * jnp.maximum(u[0], 0),
    start=((20, 0.2), (24, 0.3)),
    actions=((-1.5,), (1.5,)),
    steps=200,
    sense=lambda x, goal: x[:1],
    noise=(0.03,),
    goals=((19,), (25,)),
    hold=100,
    disturbance=Disturbance(0.15, 50),
    delay=1,
    pid=Pid(lambda y, goal: 0.25 + 0.25 * (goal - y), lambda y, goal: 0.005 * (goal - y), (-1, 1)),
    learned=20,
)


def _dive(x: Array, planes: Array, d: Array) -> Array:
    _, pitch, turning = x
    moment = 0.25 * planes[0] - 0.6 * turning - 0.08 * jnp.sin(pitch)
    return jnp.array([-2 * jnp.sin(pitch), turning, moment])


# An underwater vehicle changes its depth by pitching, and should stay about level.
DIVER = Plant(
    move=integrated(_dive, 0.5),
    reward=lambda x, u, goal: -jnp.abs(x[0] - goal[0]) / 2 - x[1] ** 2,
    start=((9, -0.05, 0), (13, 0.05, 0)),
    actions=((-0.5,), (0.5,)),
    steps=150,
    goals=((8,), (14,)),
    hold=50,
    pid=Pid(lambda y, goal: 0.08 * (y[0] - goal) - 1.2 * y[1] - 1.5 * y[2]),
)
