import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

from itpo_jax.core.fit import FitConfig
from itpo_jax.core.nets import run
from itpo_jax.core.types import Batch
from itpo_jax.training.loop import make_advance
from itpo_jax.world import diffusion, meanflow, reward, survival
from itpo_jax.world.sampler import Denoiser, sample_rows

QUICK = {"steps": 4000, "width": 48, "batch_size": 256, "learning_rate": 6e-3, "ema": 0.9}
QUICK |= {"schedule": "cosine"}
TRAINS_FOR_LONG = True
KEY = jax.random.key(0)
POINTS = [(0.5, 0.6), (-0.4, -0.8)]


def batch(s, a, next_s, **columns):
    s, a, next_s = (jnp.asarray(x, jnp.float32).reshape(len(s), -1) for x in (s, a, next_s))
    columns = {"rewards": s[:, 0], "continues": jnp.ones(len(s))} | columns
    return Batch(observations=s, actions=a, next_observations=next_s, next_actions=a, **columns)


def fit(learner, rows, steps):
    return make_advance(learner)(jax.jit(learner.init)(KEY, rows), rows, KEY, 0, steps)[0].averaged


def two_modes():
    """s' = s + a/2 + 1 three times in four, else s + a/2 - 1, with a little noise."""
    rng = np.random.default_rng(0)
    s, a = rng.uniform(-1, 1, (2, 20_000))
    mode = np.where(rng.random(20_000) < 0.75, 1, -1)
    return batch(s, a, s + a / 2 + mode + 0.05 * rng.normal(size=20_000))


def assert_two_modes(sampler, weights, *, share=0.75, place=1, points=POINTS):
    for s, a in points:
        rows = batch(np.full(2000, s), np.full(2000, a), np.zeros(2000))
        offset = np.asarray(sample_rows(sampler, weights, rows, KEY))[:, 0] - s - a / 2
        assert np.mean(offset > 0) == pytest.approx(share, abs=0.04)
        assert np.median(offset[offset > 0]) == pytest.approx(1, abs=0.1)
        assert np.median(offset[offset < 0]) == pytest.approx(-place, abs=0.1)
        # A Gaussian with the same mean and variance would put a third of its mass here.
        assert np.mean(np.abs(offset) < 0.5) < 0.1


def trained_diffusion(**recipe):
    config = diffusion.DiffusionConfig(**QUICK, **recipe, time_features=16)
    return config, fit(diffusion.learner(config, 1), two_modes(), config.steps)


@pytest.mark.slow
def test_diffusion_recovers_two_modes():
    config, weights = trained_diffusion(predicts="change", noise_schedule="cosine", target="state")
    assert_two_modes(diffusion.sampler(config, 1, K=20), weights)
    assert_two_modes(diffusion.sampler(config, 1, K=config.T, ancestral=True), weights)


def test_the_papers_200_levels_find_the_modes_but_ddim_biases_their_shares():
    """The last level is not pure noise. DDIM keeps its starts' order, which gives the share."""
    config, weights = trained_diffusion()
    kept = diffusion.signal_levels(config)[-1]
    assert kept == pytest.approx(0.13, abs=0.005)
    draws = np.random.default_rng(0)
    for s, a in POINTS:
        x = weights.targets.encode(s + a / 2 + np.where(draws.random((9999, 1)) < 0.75, 1, -1))
        edge = np.quantile(kept**0.5 * x + (1 - kept) ** 0.5 * draws.normal(size=x.shape), 0.25)
        share = scipy.stats.norm.sf(edge)
        assert abs(share - 0.75) > 0.04
        assert_two_modes(diffusion.sampler(config, 1, K=20), weights, share=share, points=[(s, a)])


@pytest.mark.parametrize(
    ("recipe", "slack"),
    [
        # One step cannot tear a Gaussian cleanly, which smears the smaller mode toward the larger.
        ({}, {"share": 0.78, "place": 0.84}),
        # The adaptive weight keeps the modes sharp, but favours the larger one.
        (
            {"output": "state", "loss_power": 0.5, "instant_share": 0.5, "whole_share": 0.2},
            {"share": 0.885},
        ),
    ],
    ids=["paper", "small"],
)
@pytest.mark.slow
def test_meanflow_recovers_two_modes_in_one_step(recipe, slack):
    config = meanflow.MeanFlowConfig(**QUICK, **recipe, predicts="change", time_features=8)
    weights = fit(meanflow.learner(config, 1), two_modes(), config.steps)
    assert_two_modes(meanflow.sampler(config, 1), weights, **slack)


def test_the_papers_noise_schedule():
    signal = diffusion.signal_levels(diffusion.DiffusionConfig())
    assert (len(signal), signal[1]) == (201, pytest.approx(1 - 1e-4))
    assert signal[200] / signal[199] == pytest.approx(1 - 2e-2)


def test_ddim_matches_its_textbook_form():
    config = diffusion.DiffusionConfig(width=8, time_features=4)
    weights = diffusion.learner(config, 1).init(KEY, two_modes()).averaged
    weights = dataclasses.replace(weights, params=jax.tree.map(lambda w: 5 * w, weights.params))
    s, a, noise = jnp.array([0.3]), jnp.array([-0.2]), jnp.array([[0.7]])
    signal, x = diffusion.signal_levels(config), noise[0]
    for now, then in [(200, 150), (150, 100), (100, 50), (50, 0)]:
        time = diffusion.embed_level(config, jnp.array(now))
        guess = run(Denoiser(1, 8, 3), weights.params, x, weights.inputs(s, a), time)
        clean = (x - np.sqrt(1 - signal[now]) * guess) / np.sqrt(signal[now])
        x = np.sqrt(signal[then]) * clean + np.sqrt(1 - signal[then]) * guess
    got = diffusion.sampler(config, 1, K=4).sample(weights, s, a, noise)
    np.testing.assert_allclose(got, weights.targets.decode(x), rtol=1e-5)


def test_tilt_weights_by_hand():
    log_policy = jnp.log(jnp.array([1.0, 2.0, 1.0])) - 1000  # their exponentials underflow
    np.testing.assert_allclose(meanflow.tilt_weights(log_policy, 2.0), [0.5, 2, 0.5], rtol=1e-3)


def wiggly(actions):
    """Dynamics too rough for a small network to fit everywhere; the policy's action is 0.5."""
    s = np.random.default_rng(1).uniform(-1, 1, len(actions))
    rows = batch(s, actions, s + np.sin(9 * actions))
    config = meanflow.MeanFlowConfig(tilt_width=0.2)
    return dataclasses.replace(rows, log_policy=meanflow.log_likelihood(config, rows.actions, 0.5))


@pytest.mark.slow
def test_tilt_zero_is_uniform_and_a_positive_tilt_helps_near_the_policy():
    rng = np.random.default_rng(0)
    rows, near = wiggly(rng.uniform(-1, 1, 10_000)), wiggly(rng.uniform(0.35, 0.65, 1000))
    flat = meanflow.MeanFlowConfig(
        **QUICK | {"steps": 2000, "width": 4, "depth": 1, "learning_rate": 2e-2},
        output="state",
        predicts="change",
        time_features=4,
        loss_power=0.5,
        tilt=0.0,
    )
    learner = meanflow.learner(flat, 1)
    state = learner.init(KEY, rows)
    some = rows.take(jnp.arange(64))
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-7),
        *(
            jax.jit(jax.grad(lambda w, b: meanflow.loss(flat, w, b, KEY)[0]))(state.averaged, b)
            for b in (some, dataclasses.replace(some, log_policy=None))
        ),
    )

    def error(config):
        weights = fit(meanflow.learner(config, 1), rows, config.steps)
        drawn = sample_rows(meanflow.sampler(config, 1), weights, near, KEY)
        return jnp.sqrt(jnp.square(drawn - near.next_observations).mean())

    assert error(dataclasses.replace(flat, tilt=1.0)) < 0.7 * error(flat)


def test_reward_and_survival_models_learn_known_functions():
    s, a = np.random.default_rng(0).uniform(-1, 1, (2, 5000))
    rows = batch(
        s, a, s, rewards=jnp.asarray(300 * s * a), continues=jnp.asarray(s + a < 1.0, float)
    )
    config = FitConfig(**QUICK | {"steps": 1000})
    s, a = jnp.array([[0.8], [-0.5]]), jnp.array([[0.7], [0.4]])
    rewards = reward.predict(config, fit(reward.learner(config), rows, 1000), s, a)
    np.testing.assert_allclose(rewards, [168, -60], atol=6)
    alive = survival.predict(config, fit(survival.learner(config), rows, 1000), s, a)
    np.testing.assert_allclose(alive, [0, 1], atol=0.02)


def test_averaged_weights_follow_their_decay():
    learner, rows = reward.learner(FitConfig(width=4, ema=0.9, learning_rate=0.1)), two_modes()
    before = learner.init(KEY, rows)
    after, _ = learner.update(before, rows, KEY, jnp.array(50))
    jax.tree.map(
        lambda old, live, new: np.testing.assert_allclose(new, 0.9 * old + 0.1 * live, atol=1e-6),
        before.averaged.params,
        after.live.params,
        after.averaged.params,
    )
