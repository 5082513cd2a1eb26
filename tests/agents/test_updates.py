"""One update of TD3+BC, IQL, CQL and SAC-RND against numbers worked out by hand."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from itpo_jax.agents import cql, iql, novelty, sac_rnd, td3_bc
from itpo_jax.world import meanflow
from tests.agents.by_hand import BATCH, KEY, STILL, constant, having, line, one_update, twins


def test_td3_bc():
    batch = dataclasses.replace(
        BATCH, actions=jnp.array([[0.25, 0.5], [0, 0.5]]), next_actions=jnp.zeros((2, 2))
    )
    learner = td3_bc.agent(td3_bc.Td3BcConfig(**STILL), 2, 0.5).learner
    state = learner.init(KEY, batch)
    critic, actor = state.critic.params, constant(state.actor, math.atanh(0.5))
    state = dataclasses.replace(
        state,
        actor=actor,
        target_actor=actor.params,
        critic=having(state.critic, twins(critic, [4], [-1])),
        target_critic=twins(critic, [9], [-2, 10]),
    )
    _, found = one_update(learner, state, batch=batch)
    # The target action is 0.5 + 0.2, where the lower target critic is 5. So y = (3.5, 2).
    assert found["critic_loss"] == pytest.approx((0.25 + 4) / 2 + (20.25 + 9) / 2)
    # The error is averaged over both action dimensions; the critic is the first, not the lower.
    assert found["actor_loss"] == pytest.approx((0.0625 + 0.25) / 4 - 2.5)


@pytest.mark.parametrize(
    ("options", "actor_loss"),
    [
        ({"beta": 2.0}, (math.e * 0.95019 + math.exp(-3) * 1.04394) / 2),
        ({"beta": 20.0}, 100 * 0.95019 / 2),
        ({"beta": 2.0, "deterministic": True}, (math.e * 0.0625 + math.exp(-3) * 0.25) / 2),
    ],
)
def test_iql(options, actor_loss):
    learner = iql.agent(iql.IqlConfig(**STILL, **options), 1, 0.5).learner
    state = learner.init(KEY, BATCH)
    critic, actor = state.critic.params, state.actor.params["params"]
    state = dataclasses.replace(
        state,
        actor=having(
            state.actor, {"params": actor | {"mean": line(actor["mean"], math.atanh(0.5))}}
        ),
        value=constant(state.value, 3.5),
        critic=having(state.critic, twins(critic, [4], [1])),
        target_critic=twins(critic, [6], [2, 8]),
    )
    after, found = one_update(learner, state)
    # The lower target critic gives (4, 2), so A = (0.5, -1.5); y = (1 + 0.5·3.5, 2).
    assert found["value_loss"] == pytest.approx((0.7 * 0.25 + 0.3 * 2.25) / 2)
    assert found["critic_loss"] == pytest.approx(((1.5625 + 4) / 2 + (3.0625 + 1) / 2) / 2)
    # -log N(a; 0.5, 1) = 0.91894 + (0.03125, 0.125).
    assert found["actor_loss"] == pytest.approx(actor_loss, rel=1e-4)
    assert after.target_critic["params"]["q_0"]["output"]["bias"].item() == pytest.approx(5.99)


def cql_state(**options):
    config = cql.CqlConfig(**STILL | options, critic_depth=1, samples=1, penalty=3.0)
    learner = cql.agent(config, 1, 0.5).learner
    state = learner.init(KEY, BATCH)
    critic, actor = state.soft.critic.params, state.soft.actor.params["params"]
    soft = dataclasses.replace(
        state.soft,
        actor=having(state.soft.actor, {"params": actor | {"net": line(actor["net"], 0.0)}}),
        critic=having(state.soft.critic, twins(critic, [3, 2], [1])),
        target_critic=twins(critic, [6], [5]),
    )
    return learner, dataclasses.replace(state, soft=soft)


def test_cql():
    # The policy's std is 1/e, so its action is tanh(1/e) = 0.35214, of log-density -0.28655.
    first = math.log(2 * math.exp(3) + 2 * math.exp(3.70428 + 0.28655)) - 3.25
    second = math.log(2 * math.exp(1) + 2 * math.exp(1.28655)) - 1
    # y = (3.5, 2), with no entropy term, against (3.5, 3) and (1, 1).
    td = (0 + 1) / 2 + (6.25 + 1) / 2
    _, found = one_update(*cql_state())
    assert found["critic_loss"] == pytest.approx(td + 3 * (first + second), rel=1e-4)
    assert found["actor_loss"] == pytest.approx(-0.28655 - 1, rel=1e-4)
    after, found = one_update(*cql_state(lagrange=True, critic_learning_rate=0.1))
    assert found["critic_loss"] == pytest.approx(td + math.e * 3 * (first + second - 1.6), rel=1e-4)
    assert after.log_multiplier.params.item() == pytest.approx(1.1)  # the gaps exceed their target
    assert one_update(*cql_state(gap_floor=7.0))[1]["gap"] == 7


def sac_rnd_state(**options):
    penalties = {"actor_penalty": 0.5, "critic_penalty": 0.25, "novelty_updates": 2}
    agent = sac_rnd.agent(sac_rnd.SacRndConfig(**STILL | penalties | options), 1, 0.5)
    state = agent.learner.init(KEY, BATCH)
    critic, found = state.soft.critic.params, state.novelty
    soft = dataclasses.replace(
        state.soft,
        actor=constant(state.soft.actor, [0, math.log(0.5)]),
        critic=having(state.soft.critic, twins(critic, [4], [1])),
        target_critic=twins(critic, [6], [5]),
        log_temperature=having(state.soft.log_temperature, jnp.log(2.0)),
    )
    found = dataclasses.replace(
        found,
        prior=jax.tree.map(jnp.zeros_like, found.prior),
        predictor=constant(found.predictor, 0.5),
        moments=jnp.array([2.0, 8.0]),
    )
    return agent, dataclasses.replace(state, soft=soft, novelty=found)


def test_sac_rnd():
    agent, state = sac_rnd_state()
    _, found = one_update(agent.learner, state, index=2)
    # The novelty is 32·0.5² / √(8 - 2²) = 4. The action tanh(0.5) has a log-density of -0.48556.
    assert found["actor_loss"] == pytest.approx(2 * -0.48556 + 0.5 * 4 - 1, abs=1e-4)
    y = 1 + 0.5 * (5 + 2 * 0.48556 - 0.25 * 4)
    expected = ((4 - y) ** 2 + 4) / 2 + ((1 - y) ** 2 + 1) / 2
    assert found["critic_loss"] == pytest.approx(expected, rel=1e-4)
    likelihood = agent.log_likelihood(agent.weights(state), jnp.ones(1), jnp.tanh(jnp.array([0.5])))
    assert likelihood.item() == pytest.approx(-0.48556, abs=1e-4)


def test_sac_rnd_fits_its_novelty_first_and_freezes_it_after():
    agent, state = sac_rnd_state(actor_learning_rate=0.1)
    early, found = one_update(agent.learner, state, index=1)
    assert found["novelty_loss"] == 8
    assert early.novelty.moments.tolist() == [(2 + 8) / 2, (8 + 64) / 2]
    jax.tree.map(np.testing.assert_array_equal, early.soft, state.soft)
    late, _ = one_update(agent.learner, state, index=2)
    jax.tree.map(np.testing.assert_array_equal, late.novelty, state.novelty)
    # An entropy of 0.49 is above its target of -1.
    assert late.soft.log_temperature.params.item() == pytest.approx(math.log(2) - 0.1, rel=1e-4)


def test_the_predictor_is_bilinear_in_state_and_action():
    net, s, a = novelty.Predictor(8), jnp.array([1.0, -2]), jnp.array([0.5, 3])
    params = net.init(KEY, s, a)
    np.testing.assert_allclose(net.apply(params, s, a), net.apply(params, 2 * s, a / 2), rtol=1e-5)
    assert not np.allclose(net.apply(params, s, a), net.apply(params, 2 * s, a))


def test_a_sharp_likelihood_is_flattened_just_enough():
    config, sharp = meanflow.MeanFlowConfig(least_share=0.9), jnp.array([0.0, -1000])
    # Weights in the ratio 2 to 1 have a share of 3² / (2·5).
    assert meanflow.tempered(config, sharp)[1].item() == pytest.approx(-math.log(2), rel=1e-3)
    assert meanflow.tempered(config, sharp / 1e4)[1].item() == pytest.approx(-0.1, rel=1e-3)
