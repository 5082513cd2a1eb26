"""A sparse reward, on a log of a corridor that turns back on itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import itpo_jax
from itpo_jax.data.batches import as_batch
from itpo_jax.planning.rollout import transition
from itpo_jax.run.imagination import World, ensemble_model, rewards_of
from itpo_jax.training.options import Options, new_run
from itpo_jax.world import ensemble_fit, survival

KEY = jax.random.key(0)


def corridor(low=0.0, high=1.0):
    """Along y = 0 and back along y = 4. Ten columns are noise, and one stands still."""
    rng, t = np.random.default_rng(0), np.tile(np.linspace(0, 12, 241), 8)
    place = np.c_[np.minimum(t, 12 - t).clip(0, 4), (t - 4).clip(0, 4)]
    s = np.c_[place + rng.normal(0, 0.03, place.shape), rng.normal(size=(len(t), 10)), 0 * t + 7]
    reached = t == 12
    rewards, actions = np.where(reached, high, low), rng.uniform(-1, 1, (len(t), 1))
    return {"obs": s, "actions": actions, "rewards": rewards, "terminals": reached}


def untrained(log, **settings):
    data = itpo_jax.load_dataset(log, action_bounds=(-1, 1))
    run = new_run(data, "unused", Options(preset="smoke", settings=settings))
    rows = as_batch(data, 1.0)
    members = (
        ensemble_fit.learner(run.settings.stages["ensemble"], run.spaces.structure)
        .init(KEY, rows)
        .weights
    )
    ends = survival.learner(run.settings.stages["survival"]).init(KEY, rows).averaged
    return run, World(None, members, ends)


@pytest.mark.parametrize(("low", "high", "worth"), [(0, 5, 5), (-1, 0, 100), (-5, 5, 505)])
def test_the_goal_is_worth_its_reward_and_the_costs_that_it_ends(low, high, worth):
    run, world = untrained(corridor(low, high))
    rewards = rewards_of(run, world.ensemble)
    assert rewards.reward(None, jnp.array([1, 0.0])) == pytest.approx([low, high], abs=0.01)
    assert rewards.cost_unit() == pytest.approx(worth / 100, rel=1e-3)
    _, returns = rewards.value_scales()
    assert returns.decode(jnp.array([-1, 1])) == pytest.approx([100 * low, high], abs=0.02)


@pytest.mark.parametrize(("sparse", "through"), [(True, False), (False, True)])
def test_an_imagined_episode_ends_in_the_wall_between_the_corridors(sparse, through):
    run, world = untrained(corridor(), **{"value.sparse": sparse})
    model = ensemble_model(run, world)
    for y, alive in [(0, True), (2, through), (4, True)]:
        s = jnp.array([1, y, *[0] * 10, 7.0])
        assert (transition(model, s, jnp.zeros(1), 0 * s, 1.0)[2] > 0.9) == alive


@pytest.mark.parametrize(
    ("low", "high", "elsewhere"), [(0, 1, 1), (-1, 0, 1), (1, -5, 0)], ids=["goal", "cost", "fall"]
)
def test_an_end_that_pays_is_believed_only_where_the_log_has_one(low, high, elsewhere, monkeypatch):
    run, world = untrained(corridor(low, high), **{"value.sparse": low < high})
    monkeypatch.setattr(survival, "predict", lambda *_: jnp.zeros(()))  # it sees an end everywhere
    model = ensemble_model(run, world)
    for x, y, alive in [(0, 4, 0), (0, 0, elsewhere), (4, 4, elsewhere)]:
        s = jnp.array([x, y, *[0] * 10, 7.0])
        _, earned, goes_on = transition(model, s, jnp.zeros(1), 0 * s, 1.0)
        assert goes_on == alive
        if low < high:
            assert earned == pytest.approx(low if alive else high, abs=0.01)


def test_the_value_reads_the_place_far_more_than_the_noise():
    run, world = untrained(corridor())
    inputs, _ = rewards_of(run, world.ensemble).value_scales()
    spread = inputs.encode(corridor()["obs"]).std(0)
    assert spread[:2].min() > 20 * spread[2:].max()
    assert spread[-1] == 0


@pytest.mark.parametrize(("low", "high"), [(0, -1), (1, 2), (0, 0)])
def test_a_failure_or_a_reward_for_staying_is_no_goal(low, high):
    run, _ = untrained(corridor(low, high))
    assert not run.settings.stages["value"].sparse
    with pytest.raises(itpo_jax.ItpoError, match="leave it out"):
        untrained(corridor(low, high), **{"value.sparse": True})
