"""One update of MOPO, MOReL, FQL and TD-MPC2 against numbers worked out by hand."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from itpo_jax.agents import fql, latent_nets, mopo, morel, tdmpc2
from itpo_jax.core.sequences import windows
from itpo_jax.core.types import ModelSample
from tests.agents.by_hand import BATCH, KEY, STILL, constant, having, one_update, twins


def model(s, a, key):
    """Two rows, of which the second is beyond MOReL's threshold."""
    ones = jnp.ones(2)
    return ModelSample(s + 10, 3 * ones, ones, jnp.array([0.5, 1]), jnp.array([0.3, 0.4]))


def soft_update(module, config, batch=BATCH):
    learner = module.agent(config, 1, 0.5).learner
    state, batch = learner.init(KEY, batch), batch.replace(frozen=model)
    critic = state.soft.critic.params
    soft = dataclasses.replace(
        state.soft,
        actor=constant(state.soft.actor, [0, math.log(0.5)]),
        critic=having(state.soft.critic, twins(critic, [0], [0])),
        target_critic=twins(critic, [6], [5]),
    )
    return lambda before=state: one_update(learner, before.replace(soft=soft), batch=batch)


# The action tanh(0.5) has a log-density of -0.48556, and the temperature is 1.
AHEAD = 0.5 * (5 + 0.48556)
IMAGINED = STILL | {"batch_size": 2, "real_share": 0.0, "horizon": 2}


def test_mopo():
    update = soft_update(mopo, mopo.MopoConfig(**IMAGINED, penalty=2.0))
    first, found = update()
    assert found["critic_loss"] == pytest.approx((2 + AHEAD) ** 2 + (1 + AHEAD) ** 2, rel=1e-4)
    second, _ = update(first)
    third, _ = update(second)
    assert [x.chains[:, 0].tolist() for x in (first, second, third)] == [
        [11, 13],
        [21, 23],
        [11, 13],
    ]


def test_morel():
    update = soft_update(morel, morel.MorelConfig(**IMAGINED, halt_cost=7.0))
    after, found = update()
    assert found["critic_loss"] == pytest.approx((3 + AHEAD) ** 2 + 49, rel=1e-4)
    assert update(after)[0].chains[:, 0].tolist() == [21, 13]  # the halted one starts again
    # The lowest reward, -2, for ever is worth -4.
    costly = BATCH.replace(rewards=-BATCH.rewards)
    _, found = soft_update(morel, morel.MorelConfig(**IMAGINED, halt_cost=7.0), costly)()
    assert found["imagined_reward"] == (3 - 11) / 2


@pytest.mark.parametrize(("normalize", "q_term"), [(True, 1), (False, 2.5)])
def test_fql(normalize, q_term):
    config = fql.FqlConfig(**STILL, layer_norm=False, alpha=4.0, normalize_q=normalize)
    learner = fql.agent(config, 1, 0.5).learner
    state = learner.init(KEY, BATCH)
    state = state.replace(
        flow=constant(state.flow, -0.75),
        actor=constant(state.actor, 0.5),
        critic=having(state.critic, twins(state.critic.params, [4], [0, 2])),
        target_critic=twins(state.critic.params, [6], [0, 4]),
    )
    _, found = one_update(learner, state)
    # From z = 1 the velocities should be (-0.75, -1), and the flow ends at 0.25.
    assert found["flow_loss"] == pytest.approx(0.0625 / 2)
    assert found["actor_loss"] == pytest.approx(4 * 0.0625 - q_term, rel=1e-5)
    # The target twins' mean at 0.5 is 4, so y = (3, 2), against (4, 4) and (0.5, 0).
    assert found["critic_loss"] == pytest.approx((1 + 4) / 2 + (6.25 + 4) / 2)


def test_the_two_hot_code():
    code = latent_nets.two_hot(jnp.array([math.expm1(0.25), -1e9]))
    assert code[0, 51:53].tolist() == pytest.approx([0.75, 0.25], abs=1e-4)
    assert code[1, 0] == 1
    values = np.float32([-300, -0.1, 0, 2, 5000])
    decoded = latent_nets.decode(jnp.log(latent_nets.two_hot(values)))
    np.testing.assert_allclose(decoded, values, rtol=1e-4, atol=1e-5)
    x = jnp.linspace(-30, 30, 61)
    np.testing.assert_allclose(latent_nets.mish(x), jax.nn.mish(x), atol=1e-5)


def test_tdmpc2():
    config = tdmpc2.TdMpc2Config(**STILL, latent=8, heads=2, horizon=2, ends=True, bc_weight=2.0)
    learner = tdmpc2.agent(config, 1, 0.5).learner
    rows = BATCH.replace(next_observations=jnp.array([[3.0], [4]]), rewards=jnp.zeros(2))
    state = jax.jit(learner.init)(KEY, rows)
    state = jax.tree.map(jnp.zeros_like, state).replace(scale=state.scale, states=state.states)
    nets = state.model.params

    def certain(head, **shares):
        logits = jnp.full(101, -50.0)
        for name, share in shares.items():
            logits = logits.at[int(name[1:])].set(math.log(share))
        head["params"]["output"]["bias"] = logits

    # Bin 50 is 0, and bin 55 is e - 1. The target heads' minimum is 2(e - 1), so y = (e - 1, 0).
    certain(nets["reward"], b50=0.5, b55=0.5)
    for head in nets["critics"]:
        certain(head, b50=0.2, b55=0.8)
    place = math.log1p(2 * math.expm1(1)) / 0.2 - 7
    certain(state.target_critics[0], b57=1 - place, b58=place)
    certain(state.target_critics[1], b90=1.0)
    # The encoder gives eight eighths, and the dynamics one whole and seven zeros.
    nets["dynamics"]["params"]["LayerNorm_1"]["bias"] = jnp.zeros(8).at[0].set(50)
    _, found = one_update(learner, state, batch=windows(rows, jnp.array([0]), 2))

    consistency, steps = (49 / 64 + 7 / 64) / 8, (1 + 0.5) / 2
    critic = -(math.log(0.8) + 0.5 * math.log(0.2)) / 2
    assert found["critic_loss"] == pytest.approx(critic, rel=1e-3)
    total = steps * (20 * consistency + 0.1 * math.log(2) + math.log(2)) + 0.1 * critic
    assert found["model_loss"] == pytest.approx(total, rel=1e-3)
    # The log-std is -4, midway between its bounds. The latent after the fall does not count.
    action, q, entropy = math.tanh(math.exp(-4)), math.expm1(0.8), -4 + 0.5 + 0.91894
    cloning = 2 * ((action - 0.25) ** 2 + 0.5 * action**2) / 2
    assert found["actor_loss"] == pytest.approx(cloning - steps * (q + 1e-4 * entropy), rel=1e-4)
