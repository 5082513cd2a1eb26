"""Which rows of a log are usable, and where its episodes end."""

import numpy as np
import pytest

from itpo_jax import ItpoError, ItpoWarning, load_dataset

pytestmark = pytest.mark.filterwarnings("error::itpo_jax.ItpoWarning")


def flags(rows, *at):
    return np.isin(np.arange(rows), at)


def log(observations, **columns):
    rows = len(observations)
    defaults = {"actions": np.zeros(rows), "rewards": np.ones(rows), "terminals": flags(rows)}
    return {"observations": np.array(observations, float), **defaults, **columns}


def pairs(data):
    known = data.has_next
    return list(zip(data.observations[known, 0], data.next_observations[known, 0], strict=True))


TWO_EPISODES = log([0, 1, 2, 100, 101, 102], timeouts=flags(6, 2, 5))


def test_a_timeout_with_its_successor_is_kept_and_bootstraps():
    data = load_dataset(TWO_EPISODES | {"next_observations": [1, 2, 3, 101, 102, 103]})
    assert pairs(data) == [(0, 1), (1, 2), (2, 3), (100, 101), (101, 102), (102, 103)]
    assert not data.terminals.any()


def test_a_timeout_without_a_successor_is_set_aside():
    data = load_dataset(TWO_EPISODES)
    assert len(data) == 4
    assert pairs(data) == [(0, 1), (1, 2), (100, 101), (101, 102)]
    assert "2 rows set aside" in data.summary()


def test_a_stored_successor_that_is_the_next_reset_is_not_believed():
    data = load_dataset(TWO_EPISODES | {"next_observations": [1, 2, 100, 101, 102, 0]})
    assert pairs(data) == [(0, 1), (1, 2), (100, 101), (101, 102)]


def test_one_long_log_cut_by_timeouts_keeps_every_row():
    rows = log(range(9), next_observations=np.arange(1, 10), timeouts=flags(9, 2, 5, 8))
    assert pairs(load_dataset(rows)) == [(i, i + 1) for i in range(9)]


def test_a_terminal_reward_reaches_the_critic_but_not_the_world_model():
    data = load_dataset(
        log([0, 1, 2, 50, 51], rewards=[0, 0, 7, 0, 0], terminals=flags(5, 2), timeouts=flags(5))
    )
    assert data.rewards.tolist() == [0, 0, 7, 0]
    assert data.terminals.tolist() == [False, False, True, False]
    assert pairs(data) == [(0, 1), (1, 2), (50, 51)]


def test_a_true_final_state_is_a_successor():
    rows = log([0, 1, 2, 0, 1, 2], next_observations=[1, 2, 3] * 2, terminals=flags(6, 2, 5))
    assert load_dataset(rows).has_next.all()


def maze_walk(rows):
    observations = np.zeros((rows, 29))
    observations[:, 0] = 0.1 * np.arange(rows)
    return log(observations, actions=np.zeros((rows, 8)), timeouts=flags(rows, rows - 1))


@pytest.mark.parametrize("env", [None, "antmaze-umaze"])
def test_a_run_of_terminal_rows_is_one_trajectory(env):
    at_goal = flags(30, *range(10, 16))
    data = load_dataset(maze_walk(30) | {"terminals": at_goal, "rewards": at_goal}, env=env)
    assert data.rewards.sum() == data.terminals.sum() == 6
    assert data.episode_returns.tolist() == [6]
    assert data.has_next.all()


@pytest.mark.parametrize("env", [None, "antmaze-umaze"])
def test_an_unflagged_jump_is_counted_and_kept_out(env):
    rows = maze_walk(40)
    rows["observations"][20:, 0] += 8
    data = load_dataset(rows, env=env)
    assert len(pairs(data)) == 38
    assert max(after - before for before, after in pairs(data)) < 0.11
    assert "1 rows set aside: the state jumps" in data.summary()


def test_a_switch_that_flips_is_no_jump():
    observations = np.c_[np.arange(200), np.arange(200) > 150]
    assert len(load_dataset(log(observations, timeouts=flags(200, 199)))) == 199


def test_returns_are_counted_before_rows_are_dropped():
    rows = log(range(15), rewards=np.repeat([1, 2, 3], 5), timeouts=flags(15, 4, 9, 14))
    data = load_dataset(rows)
    assert len(data) == 12
    assert data.episode_returns.tolist() == [5, 10, 15]


@pytest.mark.parametrize("extra", [{}, {"next_observations": [1, 2, 3, 101, 102, 103]}])
def test_the_next_action_never_comes_from_another_episode(extra):
    data = load_dataset(TWO_EPISODES | extra | {"actions": np.repeat([0.5, -0.5], 3)})
    np.testing.assert_array_equal(data.next_actions, data.actions)


def test_the_next_action_of_a_row_may_come_from_a_dropped_one():
    data = load_dataset(TWO_EPISODES | {"actions": np.arange(6)})
    assert data.next_actions[:, 0].tolist() == [1, 2, 4, 5]


def test_dones_include_timeouts():
    rows = log([0, 1, 2, 10, 11, 12], next_observations=[1, 2, 3, 11, 12, 13], dones=flags(6, 2, 5))
    with_terminals = rows | {"terminals": flags(6, 5)}
    del rows["terminals"]
    for each in (with_terminals, rows | {"truncations": flags(6, 2)}):
        assert load_dataset(each).terminals.tolist() == flags(6, 5).tolist()
    assert not load_dataset(rows).terminals.any()  # both come at one length: a time limit
    assert load_dataset(rows | {"dones": flags(6, 1, 5)}).terminals.sum() == 2


@pytest.mark.parametrize("key", ["dones", "terminals"])
def test_the_tasks_step_limit_stands_in_for_timeouts(key):
    rows = log(np.linspace(0, 1, 1200).reshape(400, 3))
    del rows["terminals"]
    rows[key] = flags(400, 199, 399) & (key == "dones")
    data = load_dataset(rows, env="Pendulum-v1")
    assert (len(data), data.episode_returns.tolist()) == (398, [200, 200])
    assert not data.terminals.any()


def test_missing_flags_are_named():
    with pytest.warns(ItpoWarning, match="neither 'timeouts' nor 'next_observations'"):
        load_dataset(log(range(5)))
    with pytest.raises(ItpoError, match="No row has a known successor"):
        load_dataset(log(range(3), timeouts=np.ones(3)))


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("stored", [True, False])
def test_random_logs_give_back_exactly_their_true_transitions(seed, stored):
    rng = np.random.default_rng(seed)
    lengths = rng.integers(2, 30, 12)
    falls = rng.random(12) < 0.5
    observations = np.concatenate([100.0 * i + np.arange(n) for i, n in enumerate(lengths)])
    last, count = np.cumsum(lengths) - 1, lengths.sum()
    rows = log(
        observations, terminals=flags(count, *last[falls]), timeouts=flags(count, *last[~falls])
    )
    data = load_dataset(rows | ({"next_observations": observations + 1} if stored else {}))
    sources = observations if stored else np.delete(observations, last)
    assert pairs(data) == [(x, x + 1) for x in sources]
    assert data.terminals.sum() == falls.sum()
    assert data.episode_returns.tolist() == lengths.tolist()


@pytest.mark.parametrize("env", [False, True])
@pytest.mark.parametrize("name", ["hopper-medium-replay-v2", "walker2d-medium-v2"])
def test_real_terminal_rows_hold_reset_states_and_are_marked(sample, name, env):
    data = load_dataset(sample(name), env=name if env else None)
    assert len(data) == len(np.load(sample(name))["rewards"])
    assert data.terminals.any()
    np.testing.assert_array_equal(data.has_next, ~data.terminals)
