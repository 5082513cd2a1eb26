"""MBOP and D-MPC against numbers worked out by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from itpo_jax.core.nets import Standardizer
from itpo_jax.core.sequences import windows
from itpo_jax.planning import dmpc, mbop
from itpo_jax.planning.planner import Problem
from itpo_jax.planning.rollout import Model
from tests.agents.by_hand import KEY, line
from tests.core.test_sequences import ROWS

MBOP = mbop.MbopConfig(width=2, depth=1, members=2, value_steps=3)
IDLE = Model(policy=lambda params, s: 0 * s, dynamics=None, reward=None, value=None)


def unscaled(spec, config):
    rows = spec.prepare(config, ROWS)
    weights = spec.learner(config).init(KEY, rows).averaged
    states, targets = (
        Standardizer(0 * x.mean, 1 + 0 * x.std) for x in (weights.states, weights.targets)
    )
    return rows, weights.replace(states=states, targets=targets)


def members(weights, *each):
    like = weights.params[0]
    nets = [{k: {"params": line(like[k]["params"], *v)} for k, v in own.items()} for own in each]
    return weights.replace(params=nets)


def test_mbops_losses():
    rows, weights = unscaled(mbop.LEARNED, MBOP)
    same = {"model": [[1.0, 0.0]], "prior": [0, 1], "value": [2]}
    _, found = mbop.loss(MBOP, members(weights, same, same), windows(rows, jnp.array([0, 3]), 3))
    assert found["model_loss"] == pytest.approx((1 + 64) / 4)
    assert found["prior_loss"] == pytest.approx(((0 - 1) ** 2 + (3 - 4) ** 2) / 2)
    # The first window falls after earning 3, or 1 a step. A time-out cuts the second.
    assert found["value_loss"] == pytest.approx(1)


def test_mbops_plan_is_the_weighted_mean_of_its_members_rollouts():
    _, weights = unscaled(mbop.LEARNED, MBOP)
    # Their priors play 0.2 and 0.6. The mean value is 3 times half the last action.
    weights = members(
        weights,
        {"model": [[0.0, 1.0]], "prior": [0.2], "value": [0, 1]},
        {"model": [[0.0, 3.0]], "prior": [0.6], "value": [0]},
    )
    problem = Problem(model=IDLE, params=(), action_size=1, cost_unit=1, learned=(MBOP, weights))
    settings = mbop.MbopSettings(H=1, M=2, spread=0, temperature=np.log(3) / 0.3, smoothing=0.5)
    planner = mbop.SPEC.build(settings, problem)
    state, action, info = jax.jit(planner.step)(planner.init(KEY), jnp.zeros(1))
    # Half of each is kept: returns of 2.15 and 2.45, and so weights of 1 to 3.
    assert action.item() == pytest.approx(0.25, rel=1e-4)
    assert info.imagined_return == pytest.approx(2.375, rel=1e-4)
    assert jax.jit(planner.step)(state, jnp.zeros(1))[1].item() == pytest.approx(0.375, rel=1e-4)


@pytest.mark.parametrize("network", ["mlp", "transformer"])
def test_dmpcs_losses(network):
    sizes = {"width": 2, "depth": 1, "value_depth": 1, "horizon": 3}
    config = dmpc.DmpcConfig(**sizes, network=network, target="state", discount=0.5, fall_cost=10)
    rows, weights = unscaled(dmpc.LEARNED, config)
    weights = weights.replace(params=jax.tree.map(jnp.zeros_like, weights.params))
    loss = jax.jit(dmpc.loss, static_argnums=0)
    _, found = loss(config, weights, windows(rows, jnp.array([0, 3]), 3), KEY)
    # The fall stays where it is for the whole window. Of the cut one, only a row counts.
    assert found["proposal_loss"] == pytest.approx((1 + 4 + 4 + 16) / 4)
    assert found["model_loss"] == pytest.approx((1 + 4 + 4 + 16) / 4)
    assert found["value_loss"] == pytest.approx(9)


@pytest.mark.parametrize("target", ["noise", "state"])
def test_dmpc_samples_a_gaussian_from_its_exact_denoiser(monkeypatch, target):
    def exact(config, params, name, x, given, s, level):
        signal = jnp.asarray(dmpc.signal_levels(100, "cosine"), jnp.float32)[level]
        variance, centred = 0.25 * signal + 1 - signal, x - 2 * jnp.sqrt(signal)
        if target == "noise":
            return jnp.sqrt(1 - signal) * centred / variance
        return 2 + 0.25 * jnp.sqrt(signal) * centred / variance

    monkeypatch.setattr(dmpc, "_denoise", exact)
    noise = jnp.array([[-1.0], [0], [2]])
    drawn = dmpc.sample(dmpc.DmpcConfig(target=target), (), "states", None, None, noise, 100)
    np.testing.assert_allclose(drawn, 2 + 0.5 * noise, atol=0.03)
