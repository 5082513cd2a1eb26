"""One ReBRAC update against numbers worked out by hand.

The networks have one hidden layer of two units, set so that the arithmetic is short. The actor is
tanh(w·s + b) for s > 0. A critic's hidden units are (a + 2, 0); LayerNorm maps any (h, 0) with
h > 0 to (1, -1), so a critic is a constant, and its slope in the action is zero.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from itpo_jax.agents import rebrac
from itpo_jax.core.types import Batch

CONFIG = rebrac.RebracConfig(
    width=2,
    depth=1,
    actor_learning_rate=0.01,
    critic_learning_rate=0.1,
    polyak=0.25,
    actor_penalty=0.5,
    critic_penalty=2.0,
    target_noise=0.0,
)
BATCH = Batch(
    observations=jnp.array([[1.0], [1.0]]),
    actions=jnp.array([[0.25], [0.0]]),
    rewards=jnp.array([1.0, 2.0]),
    next_observations=jnp.array([[1.0], [1.0]]),
    next_actions=jnp.array([[0.3], [0.0]]),
    continues=jnp.array([1.0, 0.0]),
)


def dense(kernel, bias):
    return {"kernel": jnp.array(kernel, jnp.float32), "bias": jnp.array(bias, jnp.float32)}


def actor_with(action):
    hidden, output = dense([[1, 0]], [0, -1]), dense([[np.arctanh(action)], [0]], [0])
    return {"params": {"hidden_0": hidden, "output": output}}


def critics_with(*values):
    norm = {"scale": jnp.ones(2), "bias": jnp.zeros(2)}
    hidden = dense([[0, 0], [1, 0]], [2, -1])
    twins = [{"hidden_0": hidden, "norm_0": norm, "output": dense([[0], [0]], [v])} for v in values]
    return {"params": {"q_0": twins[0], "q_1": twins[1]}}


def start(config):
    learner = rebrac.agent(config, 1, discount=0.5).learner
    state = learner.init(jax.random.key(0), BATCH)
    return learner, dataclasses.replace(
        state,
        actor=dataclasses.replace(state.actor, params=actor_with(0.5)),
        critic=dataclasses.replace(state.critic, params=critics_with(4.0, 1.0)),
        target_actor=actor_with(0.8),
        target_critic=critics_with(6.0, 5.0),
    )


def output_bias(params, *path):
    tree = params["params"][path[0]] if path else params["params"]
    return float(tree["output"]["bias"][0])


def test_one_update_matches_hand_worked_numbers():
    learner, state = start(CONFIG)
    new, metrics = learner.update(state, BATCH, jax.random.key(0), jnp.array(0))

    # y = (1 + 0.5·[min(6, 5) - 2·(0.8 - 0.3)²], 2) = (3.25, 2), against Q = 4 and Q = 1.
    assert metrics["critic_loss"] == pytest.approx((0.75**2 + 2**2) / 2 + (2.25**2 + 1**2) / 2)
    # Adam's first step is its rate, against the gradient's sign.
    assert output_bias(new.critic.params, "q_0") == pytest.approx(3.9, abs=1e-5)
    assert output_bias(new.critic.params, "q_1") == pytest.approx(1.1, abs=1e-5)
    # 0.5·mean((0.5 - 0.25)², 0.5²) - q / |q|.
    assert metrics["actor_loss"] == pytest.approx(0.5 * 0.15625 - 1)
    assert output_bias(new.actor.params) == pytest.approx(-0.01, abs=1e-6)
    # The critics' targets follow the new critics; the actor's follows the actor before its step.
    assert output_bias(new.target_critic, "q_0") == pytest.approx(0.75 * 6 + 0.25 * 3.9, abs=1e-5)
    assert output_bias(new.target_actor) == 0
    slope = new.target_actor["params"]["output"]["kernel"][0, 0]
    assert slope == pytest.approx(0.75 * np.arctanh(0.8) + 0.25 * np.arctanh(0.5))


def test_odd_updates_move_only_the_critics():
    learner, state = start(CONFIG)
    new, _ = learner.update(state, BATCH, jax.random.key(0), jnp.array(1))
    assert output_bias(new.critic.params, "q_0") == pytest.approx(3.9, abs=1e-5)
    for name in ("actor", "target_actor", "target_critic"):
        jax.tree.map(np.testing.assert_array_equal, getattr(new, name), getattr(state, name))


def test_the_penalty_sees_the_noisy_clipped_action():
    learner, state = start(dataclasses.replace(CONFIG, target_noise=1e6))
    update = jax.jit(learner.update)
    losses = {
        round(float(update(state, BATCH, jax.random.key(seed), 1)[1]["critic_loss"]), 3)
        for seed in range(12)
    }
    # a' is 0.8 - 0.5, or 0.8 + 0.5 cut to 1: y = 3.5 or 3.01.
    assert losses == {round(((4 - y) ** 2 + 4 + (y - 1) ** 2 + 1) / 2, 3) for y in (3.5, 3.01)}


def test_the_actor_follows_the_lower_updated_critic_scaled_by_its_size():
    config = rebrac.RebracConfig(width=8, depth=2, actor_penalty=0.0)
    agent = rebrac.agent(config, 1, discount=0.5)
    state = agent.learner.init(jax.random.key(1), BATCH)
    new, _ = agent.learner.update(state, BATCH, jax.random.key(0), jnp.array(0))

    def q(action):
        return agent.values(agent.weights(new), jnp.ones(1), action).min()

    action = agent.policy(agent.weights(state), jnp.ones(1))
    expected = -jax.grad(q)(action)[0] / abs(q(action)) * (1 - action[0] ** 2)
    first_moment = output_bias(new.actor.opt_state[0].mu)
    assert first_moment / 0.1 == pytest.approx(float(expected), rel=1e-3)


def test_networks_start_as_the_authors_do():
    rows = dataclasses.replace(BATCH, observations=jnp.ones((2, 16)))
    state = rebrac.agent(rebrac.RebracConfig(), 1, 0.99).learner.init(jax.random.key(0), rows)
    actor, twins = state.actor.params["params"], state.critic.params["params"]
    assert sorted(actor) == ["hidden_0", "hidden_1", "hidden_2", "output"]
    assert sum(name.startswith("norm") for name in twins["q_0"]) == 3
    for kernel, bound in [
        (actor["hidden_0"]["kernel"], 1 / 4),
        (actor["hidden_1"]["kernel"], 1 / 16),
        (actor["output"]["kernel"], 1e-3),
        (twins["q_1"]["output"]["kernel"], 3e-3),
    ]:
        assert 0.95 * bound < jnp.abs(kernel).max() <= bound
    np.testing.assert_allclose(actor["hidden_2"]["bias"], 0.1)
    assert (twins["q_0"]["output"]["kernel"] != twins["q_1"]["output"]["kernel"]).all()
