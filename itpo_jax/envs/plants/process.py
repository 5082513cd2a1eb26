"""Defines plants of the process industry, each under PI control."""

import jax.numpy as jnp
from jax import Array

from itpo_jax.envs.plants.plant import Disturbance, Pid, Plant, integrated


def _pi(bias: float, gain: tuple[float, ...], rate: tuple[float, ...], limit: float) -> Pid:
    """Returns one PI loop for each sensor, from its set point to the action of the same index."""
    return Pid(
        act=lambda y, goal: bias + jnp.array(gain) * (goal - y),
        rate=lambda y, goal: jnp.array(rate) * (goal - y),
        limits=(-limit, limit),
    )


def _reactor(x: Array, u: Array, d: Array) -> Array:
    concentration, heat = x
    rate = jnp.exp(jnp.log(7.2e10) - 8750 / heat) * concentration
    return jnp.array([1 - concentration - rate, 350 - heat + 209.2 * rate + 2.092 * (u[0] - heat)])


# A stirred tank with an exothermic reaction, and pc-gym's constants. The action is the coolant's
# temperature.
REACTOR = Plant(
    move=integrated(_reactor, 0.2, 2, ((0, 250), (1, 400))),
    reward=lambda x, u, goal: -jnp.square((x[0] - goal[0]) / 0.01),
    start=((0.87, 321), (0.90, 325)),
    actions=((295,), (302,)),
    steps=200,
    noise=(0.001, 0.1),
    goals=((0.86,), (0.91,)),
    hold=50,
    pid=Pid(
        act=lambda y, goal: 299 + 40 * (y[:1] - goal),
        rate=lambda y, goal: 12 * (y[:1] - goal),
        limits=(-4, 3),
        shown=True,
    ),
    action_noise=1 / 7,
    rows=10_200,
)

# A heater warms a lagging sensor, in a room whose temperature drifts.
HEATER = Plant(
    move=integrated(
        lambda x, u, d: jnp.array([(21 + d + 0.7 * u[0] - x[0]) / 60, (x[0] - x[1]) / 20]), 5
    ),
    reward=lambda x, u, goal: -jnp.abs(x[1] - goal[0]) / 5,
    start=((40, 40), (50, 50)),
    actions=((0,), (100,)),
    steps=150,
    sense=lambda x, goal: x[1:],
    noise=(0.15,),
    goals=((30,), (65,)),
    hold=75,
    disturbance=Disturbance(1.5, 100),
    delay=4,
    pid=_pi(35, (1.2,), (0.08,), 50),
)


def _tanks(h: Array, v: Array, d: Array) -> Array:
    out = jnp.array([0.071, 0.057, 0.071, 0.057]) * jnp.sqrt(2 * 981 * jnp.maximum(h, 1e-3))
    one, two = 3.33 * v[0], 3.35 * v[1]
    into = jnp.array([0.7 * one + out[2], 0.6 * two + out[3], 0.4 * two, 0.3 * one])
    return (into - out) / jnp.array([28, 32, 28, 32])


# Johansson's (2000) four tanks in their minimum-phase setting. The upper two have no sensor.
TANKS = Plant(
    move=integrated(_tanks, 5, 1, ((0.01,) * 4, (30,) * 4)),
    reward=lambda x, u, goal: -jnp.abs(x[:2] - goal).sum(),
    start=((10, 10, 1, 1), (15, 15, 2, 2)),
    actions=((0, 0), (6, 6)),
    steps=150,
    sense=lambda x, goal: x[:2],
    goals=((10, 10), (15, 15)),
    hold=75,
    pid=_pi(3, (0.5, 0.5), (0.04, 0.04), 3),
)


def _column(x: Array, u: Array, d: Array) -> Array:
    driven = jnp.array([12.8, -18.9, 6.6, -19.4]) * jnp.tile(u, 2)
    return (driven - x) / jnp.array([16.7, 21, 10.9, 14.4])


def _products(x: Array, goal: Array) -> Array:
    return x.reshape(2, 2).sum(1)


# Wood and Berry's (1973) distillation column, with one delay in place of their four.
COLUMN = Plant(
    move=integrated(_column, 1),
    reward=lambda x, u, goal: -jnp.abs(_products(x, goal) - goal).sum(),
    start=((-0.2,) * 4, (0.2,) * 4),
    actions=((-0.5, -0.5), (0.5, 0.5)),
    steps=150,
    sense=_products,
    noise=(0.02,),
    goals=((-1, -1), (1, 1)),
    hold=75,
    delay=3,
    pid=_pi(0, (0.15, -0.06), (0.012, -0.004), 0.5),
)


def _exchanger(x: Array, u: Array, d: Array) -> Array:
    wall, outlet = x
    return jnp.array([(40 + 120 * u[0] - wall) / 15, (20 + d - outlet) / 10 + (wall - outlet) / 12])


# Steam heats a stream whose inlet temperature is measured.
EXCHANGER = Plant(
    move=integrated(_exchanger, 2),
    reward=lambda x, u, goal: -jnp.square((x[1] - goal[0]) / 5),
    start=((90, 50), (110, 60)),
    actions=((0,), (1,)),
    steps=200,
    sense=lambda x, goal: x[1:],
    noise=(0.1,),
    goals=((45,), (65,)),
    hold=100,
    disturbance=Disturbance(5, 40, measured=True),
    delay=2,
    pid=_pi(0.5, (0.012,), (0.0012,), 0.5),
)


def _ph(x: Array, goal: Array) -> Array:
    return 7 + 0.9 * jnp.arcsinh(x / 0.05)


# A base neutralises an acid of drifting strength. The gain is far higher near pH 7.
NEUTRALISER = Plant(
    move=integrated(lambda x, u, d: (u - 1 - d - x) / 10, 1),
    reward=lambda x, u, goal: -jnp.abs(_ph(x, goal) - goal)[0],
    start=((-0.1,), (0.1,)),
    actions=((0.5,), (1.5,)),
    steps=150,
    sense=_ph,
    noise=(0.03,),
    goals=((5.5,), (8.5,)),
    hold=50,
    disturbance=Disturbance(0.05, 50),
    pid=_pi(1, (0.06,), (0.008,), 0.5),
)

# A conical tank fills more slowly as its level rises, and has an unmeasured inflow.
CONE = Plant(
    move=integrated(
        lambda h, u, d: (u + d - 0.5 * jnp.sqrt(jnp.maximum(h, 0.01))) / (0.5 + 4 * h**2),
        0.5,
        within=((0.05,), (2,)),
    ),
    reward=lambda x, u, goal: -10 * jnp.abs(x - goal)[0],
    start=((0.5,), (1.2,)),
    actions=((0,), (1.2,)),
    steps=150,
    noise=(0.005,),
    goals=((0.4,), (1.4,)),
    hold=50,
    disturbance=Disturbance(0.04, 40),
    pid=_pi(0.45, (1.0,), (0.06,), 0.5),
    learned=20,
)


def _drum(x: Array, u: Array, steam: Array) -> Array:
    surplus = u[0] - 0.5 - steam
    return jnp.array([0.04 * surplus, (-0.35 * surplus - x[1]) / 6])


# Cold feedwater first collapses a boiler's bubbles, so the drum's level falls before it rises.
BOILER = Plant(
    move=integrated(_drum, 1),
    reward=lambda x, u, goal: -10 * jnp.abs(x.sum() - goal[0]),
    start=((-0.1, 0), (0.1, 0)),
    actions=((0,), (1,)),
    steps=200,
    sense=lambda x, goal: x.sum()[None],
    noise=(0.004,),
    goals=((-0.15,), (0.15,)),
    hold=100,
    disturbance=Disturbance(0.08, 40, measured=True),
    pid=_pi(0.5, (1.0,), (0.015,), 0.5),
)


def _side_reaction(x: Array, u: Array, d: Array) -> Array:
    feed, product = x
    left = u[0] * (10 - feed) - 50 * feed - 10 * feed**2
    return jnp.array([left, 50 * feed - (100 + u[0]) * product])


# In van de Vusse's (1964) reactor, a higher flow first dilutes the product and then makes more.
VUSSE = Plant(
    move=integrated(_side_reaction, 0.004),
    reward=lambda x, u, goal: -jnp.square((x[1] - goal[0]) / 0.1),
    start=((2, 0.85), (3, 1.1)),
    actions=((10,), (60,)),
    steps=120,
    goals=((0.8,), (1.15,)),
    hold=40,
    pid=Pid(lambda y, goal: 28 + 15 * (goal - y[1]), lambda y, goal: 4 * (goal - y[1]), (-18, 32)),
)


def _room(x: Array, u: Array, d: Array) -> Array:
    (air, wall), outside = x, 5 + d
    warming = (wall - air) / 4 + (outside - air) / 30 + 2.2 * u[0]
    return jnp.array([warming, (air - wall) / 40 + (outside - wall) / 200])


# A room pays for its heating. The weather is measured, and its heavy walls are not.
ROOM = Plant(
    move=integrated(_room, 1),
    reward=lambda x, u, goal: -jnp.abs(x[0] - goal[0]) - 0.5 * u[0],
    start=((18, 16.5), (22, 18.5)),
    actions=((0,), (1,)),
    steps=144,
    sense=lambda x, goal: x[:1],
    noise=(0.05,),
    goals=((17,), (23,)),
    hold=48,
    disturbance=Disturbance(4, 100, measured=True),
    pid=_pi(0.5, (0.06,), (0.008,), 0.5),
    learned=20,
)


def _mixer(x: Array, u: Array, d: Array) -> Array:
    hot, cold, outlet = x
    return jnp.append((u - x[:2]) / 2, ((60 * hot + 10 * cold) / (hot + cold) - outlet) / 3)


def _stream(x: Array, goal: Array) -> Array:
    return jnp.array([x[0] + x[1], x[2]])


def _valves(y: Array, goal: Array) -> Array:
    flow, heat = goal - y
    return jnp.asarray(flow / 2 + jnp.array([heat, -heat]) / 45)


# A hot and a cold valve set one stream's flow and its temperature.
MIXER = Plant(
    move=integrated(_mixer, 1),
    reward=lambda x, u, goal: -jnp.abs(_stream(x, goal) - goal) @ jnp.array([5, 0.2]),
    start=((0.45, 0.45, 32), (0.65, 0.65, 38)),
    actions=((0.1, 0.1), (1, 1)),
    steps=150,
    sense=_stream,
    noise=(0.005, 0.1),
    goals=((0.8, 28), (1.4, 42)),
    hold=50,
    delay=2,
    pid=Pid(
        act=lambda y, goal: 0.55 + 0.2 * _valves(y, goal),
        rate=lambda y, goal: 0.06 * _valves(y, goal),
        limits=(-0.45, 0.45),
    ),
)

# A paper machine's sheet is weighed far downstream of the valve, by a noisy scanner.
SHEET = Plant(
    move=integrated(lambda x, u, d: (60 + 40 * u + d - x) / 3, 1),
    reward=lambda x, u, goal: -jnp.square((x[0] - goal[0]) / 5),
    start=((77,), (83,)),
    actions=((0,), (1,)),
    steps=150,
    noise=(0.5,),
    goals=((70,), (90,)),
    hold=75,
    disturbance=Disturbance(2, 60),
    delay=6,
    pid=_pi(0.5, (0.005,), (0.0013,), 0.5),
)


def _fermenter(x: Array, dilution: Array, d: Array) -> Array:
    cells, sugar = x
    growth = 0.5 * sugar / (1 + sugar) * cells
    return jnp.array([growth - dilution[0] * cells, dilution[0] * (10 - sugar) - 2 * growth])


# A continuous culture grows by Monod's law. Its sugar is measured, and its cells are not.
FERMENTER = Plant(
    move=integrated(_fermenter, 0.1, within=((0, 0), (10, 10))),
    reward=lambda x, u, goal: -2 * jnp.abs(x[1] - goal[0]),
    start=((4.2, 0.7), (4.7, 1.3)),
    actions=((0.05,), (0.45,)),
    steps=150,
    sense=lambda x, goal: x[1:],
    goals=((0.5,), (2,)),
    hold=50,
    pid=_pi(0.25, (0.06,), (0.01,), 0.2),
)
