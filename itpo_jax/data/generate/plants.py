"""Logs the suite's plants under their PID, or under a network trained on their true equations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from itpo_jax.core.nets import MLP, Trainable, run
from itpo_jax.core.types import Array, Key, Metrics, Params
from itpo_jax.envs.plants.plant import Plant, PlantState

# From the plant's state, and its last observations and actions, to an action in [-1, 1].
Behaviour = Callable[[PlantState, Array], Array]
_MEMORY = 8  # rows that a network may read
_EPISODES = 32  # for each update


class Episode(NamedTuple):
    observations: Array
    actions: Array
    rewards: Array
    next_observations: Array
    terminals: Array
    alive: Array  # whether the row is before the episode's end
    pasts: Array  # [steps, _MEMORY, S + A] observations, each with the action before; newest first


def play(plant: Plant, behaviour: Behaviour, noise: float, key: Key) -> Episode:
    """Plays one episode, with Gaussian noise of this size on the actions."""

    def step(carry: Any, key: Key) -> tuple[Any, Episode]:
        (state, past, alive), (noise_key, plant_key) = carry, jax.random.split(key)
        unit = behaviour(state, past)
        unit = (unit + noise * jax.random.normal(noise_key, unit.shape)).clip(-1, 1)
        after, reward, failed = plant.step(state, action := plant.from_unit(unit), plant_key)
        seen = plant.observation(after)
        row = Episode(plant.observation(state), action, alive * reward, seen, failed, alive, past)
        # The same x, whose gradient fades. Through a chaotic episode it would otherwise explode.
        x = jax.lax.stop_gradient(after.x)
        after = after._replace(x=x + plant.gradient_decay * (after.x - x))
        after = optax.tree.where(alive, after, state)
        return (after, jnp.vstack([jnp.append(seen, unit), past[:-1]]), alive & ~failed), row

    first_key, key = jax.random.split(key)
    state = plant.reset(first_key)
    past = jnp.tile(jnp.append(plant.observation(state), 0 * state.integral), (_MEMORY, 1))
    carry = state, past, jnp.ones((), bool)
    return jax.lax.scan(step, carry, jax.random.split(key, plant.steps))[1]


def play_many(plant: Plant, behaviour: Behaviour, noise: float, key: Key, count: int) -> Episode:
    return jax.vmap(lambda k: play(plant, behaviour, noise, k))(jax.random.split(key, count))


def pid(plant: Plant) -> Behaviour:
    return lambda state, past: plant.to_unit(plant.pid_action(state)).clip(-1, 1)


def learn(plant: Plant, key: Key, updates: int, *, remembers: bool) -> Behaviour:
    """Returns a network that clones the PID, and then climbs the return in the true plant.

    It reads only observations, and with `remembers` also the earlier ones and its own actions.
    """
    log_key, init_key, key = jax.random.split(key, 3)
    log = jax.jit(lambda: play_many(plant, pid(plant), 0.3, log_key, _EPISODES))()
    size = log.observations.shape[-1]

    def inputs(past: Array) -> Array:
        return past.reshape(*past.shape[:-2], -1) if remembers else past[..., 0, :size]

    # Whitening brings out small differences, such as that of a sensor from its set point.
    rows, targets = np.asarray(inputs(log.pasts))[log.alive], plant.to_unit(log.actions)[log.alive]
    mean, std = rows.mean(0), rows.std(0) + 1e-9
    variances, axes = np.linalg.eigh(np.cov(((rows - mean) / std).T))
    whitening = (axes / np.sqrt(variances + 0.03) / std[:, None]).astype(np.float32)
    net = MLP(targets.shape[1], 64, 2, jax.nn.silu)

    def act(params: Params, x: Array) -> Array:
        return jnp.tanh(run(net, params, (x - mean) @ whitening))

    def cloning(params: Params, key: Key) -> Array:
        some = jax.random.randint(key, (256,), 0, len(rows))
        return jnp.square(act(params, jnp.asarray(rows)[some]) - targets[some]).mean()

    def cost(params: Params, key: Key) -> Array:
        played = play_many(plant, lambda _, past: act(params, inputs(past)), 0, key, _EPISODES)
        return -played.rewards.mean()

    params = _descend(cloning, net.init(init_key, rows[0]), key, 500)
    params = _descend(cost, params, key, updates)
    return lambda state, past: act(params, inputs(past))


def _descend(loss: Callable[[Params, Key], Array], params: Params, key: Key, steps: int) -> Params:
    adam = optax.adam(optax.cosine_decay_schedule(5e-3, steps))
    optimizer = optax.chain(optax.zero_nans(), optax.clip_by_global_norm(1.0), adam)

    def step(state: Trainable, key: Key) -> tuple[Trainable, Metrics]:
        return state.descend(lambda params: (loss(params, key), {}), optimizer)

    start = Trainable.create(params, optimizer)
    return jax.lax.scan(step, start, jax.random.split(key, steps))[0].params


def logger(plant: Plant) -> Behaviour:
    """Returns the controller that the plant's log is of."""
    if plant.learned:
        return learn(plant, jax.random.key(0), plant.learned, remembers=False)
    return pid(plant)


def plant_log(plant: Plant) -> dict[str, np.ndarray]:
    """Returns the arrays of a log with about `plant.rows` rows, in whole episodes."""
    behaviour, count = logger(plant), round(plant.rows / plant.steps)
    episodes = jax.jit(
        lambda: play_many(plant, behaviour, plant.action_noise, jax.random.key(1), count)
    )()
    arrays = {name: np.asarray(x) for name, x in episodes._asdict().items() if name != "pasts"}
    arrays["timeouts"] = ~arrays["terminals"] & (np.arange(plant.steps) == plant.steps - 1)
    alive = arrays.pop("alive")
    return {name: x[alive] for name, x in arrays.items()}
