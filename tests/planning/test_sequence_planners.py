"""Trajectory Transformer and Diffuser against numbers worked out by hand."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from itpo_jax.core.nets import Standardizer
from itpo_jax.core.sequences import windows
from itpo_jax.planning import diffuser, tt
from itpo_jax.planning.planner import Problem
from tests.agents.by_hand import KEY
from tests.core.test_sequences import ROWS
from tests.planning.test_own_models import IDLE

TT = tt.TtConfig(width=4, depth=2, heads=2, bins=3, window=3, dropout=0, discount=0.5, fall_cost=10)
DIFFUSER = diffuser.DiffuserConfig(width=8, depth=1, horizon=2, discount=0.5, fall_cost=10)


def first_weights(module, config):
    rows = module.LEARNED.prepare(config, ROWS)
    return rows, jax.jit(module.LEARNED.learner(config).init)(KEY, rows).averaged


def test_tts_tokens():
    rows, _ = first_weights(tt, TT)
    # A failure's reward is replaced, and a value begins with the next step.
    assert (rows.rewards.tolist(), rows.returns.tolist()) == (
        [1, -10, 4, 8, 16, 32],
        [-10, 0, 8, 0, 32, 0],
    )
    bins = tt.quantile_bins(jnp.array([[0.0], [1], [2], [3], [11]]), 2)
    assert tt.tokens_of(bins, jnp.array([[-5.0], [1.9], [2.1], [50]]))[:, 0].tolist() == [
        0,
        0,
        1,
        1,
    ]
    assert bins.decode(0.5)[:, 0].tolist() == [1, 6.5]
    kept = tt.likeliest_mass(jnp.log(jnp.array([0.3, 0.1, 0.45, 0.15])), 0.5)
    assert np.isfinite(kept).tolist() == [True, False, True, False]


def test_tts_loss():
    rows, weights = first_weights(tt, TT)
    weights = weights.replace(params=jax.tree.map(jnp.zeros_like, weights.params))
    total, _ = jax.jit(tt.loss, static_argnums=0)(
        TT, weights, windows(rows, jnp.array([0, 3]), 3), KEY
    )
    # Each token costs log 4. The failed window predicts 11, of which 3 are actions and count five
    # times. The one that a time-out cuts predicts 3, with 1 action.
    assert total == pytest.approx(np.log(4) * (14 + 4 * 4) / 14, rel=1e-5)


def test_tt_reads_no_value_and_its_cache_changes_nothing():
    _, weights = first_weights(tt, TT)
    weights = weights.replace(params=jax.tree.map(lambda x: 10 * x, weights.params))
    read = jax.jit(lambda tokens, **more: tt.logits_of(TT, weights, tokens, **more))
    tokens = jnp.array([0, 1, 2, 0, 2, 1, 0, 1])
    whole, _ = read(tokens)
    for place, changed in {3: [3], 2: [2, 3, 4, 5, 6, 7]}.items():
        moved = np.abs(read(tokens.at[place].set(1))[0] - whole).max(1) > 1e-6
        assert np.flatnonzero(moved).tolist() == changed
    _, cache = read(tokens.at[4:].set(3))
    for place in range(4, 8):
        logits, cache = read(tokens[place, None], cache=cache, at=place)
        np.testing.assert_allclose(logits[0], whole[place], atol=1e-5)


@pytest.mark.parametrize(("H", "action", "value"), [(1, 0, 1), (2, 1, 5)])
def test_tts_search_waits_for_a_later_reward(monkeypatch, H, action, value):
    """Action 0 pays 1 now. Action 1 pays nothing, but leads to a state that pays 10.

    It is the likelier, so some of its beams outlive the first step.
    """

    def known(config, weights, tokens, cache=None, at=0):
        seen = tokens if cache is None else cache[0].at[at].set(tokens[0])

        def after(place):
            s, a = seen[place // 4 * 4], seen[place // 4 * 4 + 1]
            certain = jnp.array([0, jnp.where(s == 1, 2, 1 - a), 0, a])[place % 4]
            logits = jnp.where(jnp.arange(4) == certain, 0, -1e4)
            return jnp.where(place % 4 == 0, jnp.array([0, 1, -1e4, -1e4]), logits)

        return jax.vmap(after)(at + jnp.arange(len(tokens))), (seen,)

    monkeypatch.setattr(tt, "logits_of", known)
    centres = jnp.array([[0.0, 0, 0, 0], [1, 1, 1, 0], [2, 2, 10, 0]])
    weights = first_weights(tt, TT)[1].replace(targets=Standardizer(centres, 0 * centres))
    problem = Problem(model=IDLE, params=(), action_size=1, cost_unit=1, learned=(TT, weights))
    planner = tt.SPEC.build(tt.TtSettings(H=H, M=16, context=2, dropped=0), problem)
    state, step = planner.init(KEY), jax.jit(planner.step)
    for _ in range(3):  # with an empty context, a full one, and one that has moved on
        state, found, info = step(state, jnp.zeros(1))
        assert (found.item(), info.imagined_return.item()) == (action, value)
    assert state[1][:3].tolist() == [0, action, 1 - action]


def test_diffusers_losses():
    rows, weights = first_weights(diffuser, DIFFUSER)
    weights = weights.replace(
        params=jax.tree.map(jnp.zeros_like, weights.params),
        states=Standardizer(jnp.zeros(2), jnp.ones(2)),
        targets=Standardizer(jnp.zeros(()), jnp.float32(2)),
    )
    batch = windows(rows, jnp.array([0, 1, 3]), 2)
    _, found = jax.jit(diffuser.loss, static_argnums=0)(DIFFUSER, weights, batch, KEY)
    # First actions count ten times, and first states are given. After the failure comes a step of
    # zeros, and after the time-out none.
    assert found["plan_loss"] == pytest.approx((10 * (1 + 4 + 16) + 4 + 1) / 10)
    assert found["value_loss"] == pytest.approx((9 + 64 + 64) / 3 / 4)


@pytest.mark.parametrize(("guidance", "mean"), [(0, 2), (1, 2 + 0.25 * 3)])
def test_guidance_tilts_a_gaussian_by_its_value(monkeypatch, guidance, mean):
    """N(2, 0.25) times exp(3x) is N(2.75, 0.25). The value of a noisy plan is its clean mean's."""
    config = dataclasses.replace(DIFFUSER, levels=200)
    levels = jnp.asarray(diffuser.signal_levels(200, "cosine"), jnp.float32)

    def exact(config, weights, x, level):
        signal = levels[level]
        return 2 + 0.25 * jnp.sqrt(signal) * (x - 2 * jnp.sqrt(signal)) / (1 - 0.75 * signal)

    monkeypatch.setattr(diffuser, "denoised", exact)
    monkeypatch.setattr(diffuser, "value_of", lambda *inputs: 3 * exact(*inputs).sum())
    c = diffuser.DiffuserSettings(guidance=guidance, guide_steps=1, unguided=0)
    noise = jax.random.normal(KEY, (2000, 201, 1, 2))
    plans = jax.jit(jax.vmap(lambda x: diffuser.sample(config, c, None, jnp.full(1, 7.0), x)))(
        noise
    )
    assert (plans[:, 0, 1] == 7).all()
    assert (plans[:, 0, 0].mean(), plans[:, 0, 0].std()) == pytest.approx((mean, 0.5), abs=0.05)


def test_diffuser_plays_the_first_action_of_its_best_plan(monkeypatch):
    monkeypatch.setattr(diffuser, "sample", lambda config, c, weights, s, noise: noise[0])
    monkeypatch.setattr(diffuser, "value_of", lambda c, w, plan, level: -abs(plan[0, 0] - 0.5))
    columns = Standardizer(jnp.array([0.1, 0]), jnp.array([0.4, 1]))
    learned = DIFFUSER, diffuser.Weights((), columns, columns)
    problem = Problem(model=IDLE, params=(), action_size=1, cost_unit=1, learned=learned)
    planner = diffuser.SPEC.build(diffuser.DiffuserSettings(M=500), problem)
    assert jax.jit(planner.step)(KEY, jnp.zeros(1))[1].item() == pytest.approx(0.3, abs=0.01)


@pytest.mark.parametrize("task", ["hopper-medium-v2", "halfcheetah-medium-v2"])
def test_diffusers_published_networks_keep_a_plans_shape(task):
    changes = diffuser.LEARNED.published(diffuser.DatasetFacts(task=task))
    config = dataclasses.replace(diffuser.DiffuserConfig(), **changes)
    plan, level = jnp.zeros((config.horizon, 14)), jnp.ones(())
    found = [jax.eval_shape(net.init_with_output, KEY, plan, level)[0] for net in config.nets()]
    assert [each.shape for each in found] == [plan.shape, ()]
    widths = (32, 128, 256) if "cheetah" in task else (32, 64, 128, 256)
    assert config.nets()[0].widths == widths
