import gc
import threading
import warnings

import numpy as np
import pytest
from scipy import stats

from itpo_jax import ItpoError, ItpoWarning, load_dataset
from itpo_jax.deploy.returns import clearly_worse
from tests.deploy import toy


def actions(controller, observations):
    """Reading `info` waits for each update, so that none is late."""
    return [(controller.act([s])[0], controller.info)[0] for s in observations]


def test_it_traces_once_and_reset_restores_the_weights():
    traces = []
    controller = toy.controller(on_trace=lambda: traces.append(1))
    for seed, observation in [(0, [1.0]), (1, np.ones(1)), (2, np.ones(1, np.int64))]:
        controller.reset(seed=seed)
        assert controller.info is None
        assert [controller.act(observation)[0] for _ in range(3)] == pytest.approx([101, 102, 103])
        assert controller.info.action_shift == pytest.approx(0.03)
    assert len(traces) == 1
    with pytest.raises(ItpoError, match=r"of 1 numbers.*got 2 numbers"):
        controller.act([1, 2])
    for bad in (np.nan, np.inf):
        with pytest.raises(ItpoError, match="finite"):
            controller.act([bad])


def test_acting_first_answers_from_updates_at_the_forecast_states():
    assert actions(toy.controller(), [1, 5, 2]) == pytest.approx([101, 106, 108])
    controller = toy.controller(act_first=True)
    for _ in range(2):
        assert actions(controller, [1, 5, 2]) == pytest.approx([100, 102, 108])
        controller.reset()
    assert controller.late_updates == 0


@pytest.mark.parametrize("act_first", [False, True])
def test_surprise_is_the_forecasts_error_in_its_own_deviations(act_first):
    controller = toy.controller(act_first)
    found = [(controller.act([s]), controller.info.surprise)[1] for s in (1, 2, 9, 6)]
    np.testing.assert_allclose(found, [np.nan, 0, 3, 2])


def test_a_late_update_is_skipped_and_counted_and_delays_no_action():
    gate = threading.Event()

    def gated(step):
        return lambda *inputs: gate.wait(60) and step(*inputs)

    gate.set()
    controller = toy.controller(act_first=True, around=gated)
    gate.clear()
    assert [controller.act([s])[0] for s in (1, 5, 7)] == [100, 100, 100]
    assert controller.late_updates == 2
    gate.set()
    info = controller.info
    assert (info.skipped, info.action_shift) == (1, 0)
    assert np.isnan(info.surprise)
    assert actions(controller, [3]) == pytest.approx([102])  # only the first update was made
    assert controller.info.skipped == 0
    assert np.isnan(controller.info.surprise)
    assert actions(controller, [6]) == pytest.approx([106])
    assert (controller.info.surprise, controller.late_updates) == (1, 2)


def test_an_error_in_the_update_reaches_the_loop_and_the_thread_ends_with_the_controller():
    def failing(step):
        return lambda weights, state, s: step(weights, state, s) if s[0] < 9 else 1 / 0

    gc.collect()
    before = set(threading.enumerate())
    controller = toy.controller(act_first=True, around=failing)
    (thread,) = set(threading.enumerate()) - before
    controller.act([9])
    with pytest.raises(ZeroDivisionError):
        _ = controller.info
    with pytest.raises(ZeroDivisionError):
        controller.act([1])
    controller.reset()
    assert actions(controller, [1, 1]) == pytest.approx([100, 102])
    del controller
    gc.collect()
    assert not thread.is_alive()


def episode(controller, pay, steps=2, end="truncated"):
    """Whether the base policy played it."""
    controller.reset(None)
    for step in range(steps):
        action = controller.act([1.0 + step])
        ends = {end: step == steps - 1} if end else {}
        controller.observe([2.0 + step], pay(action[0]), **ends)
    return bool(controller.info.fell_back)


@pytest.mark.filterwarnings("ignore::itpo_jax.ItpoWarning")
def test_the_log_holds_each_episode_as_it_ends(tmp_path):
    controller = toy.controller(log=tmp_path, base_returns=[0, 0, 0])
    episode(controller, lambda a: a / 2, end="terminated")
    episode(controller, lambda a: 7, steps=3)
    episode(controller, lambda a: 1, end=None)
    assert len(load_dataset(tmp_path)) == 5  # a kill now would lose the third alone
    controller.reset()
    data = load_dataset(tmp_path)
    assert data.observations[:, 0].tolist() == [1, 2, 1, 2, 3, 1, 2]
    assert data.next_observations[:, 0].tolist() == [2, 3, 2, 3, 4, 2, 3]
    assert data.actions[:, 0] == pytest.approx([101, 103, 101, 103, 106, 101, 103])
    assert data.terminals.tolist() == [0, 1, 0, 0, 0, 0, 0]
    assert data.has_next.all()
    assert data.episode_returns == pytest.approx([102, 21, 2])

    episode(toy.controller(log=tmp_path), lambda a: 4)
    assert load_dataset(tmp_path).episode_returns == pytest.approx([102, 21, 2, 8])
    (last := max(tmp_path.glob("*.npz"))).write_bytes(last.read_bytes()[:99])
    with pytest.raises(ItpoError, match=rf"{last.name} is damaged"):
        load_dataset(tmp_path)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("kind", [np.float16, np.float32, np.float64, np.int8])
def test_a_numpy_reward_is_logged_as_it_is(tmp_path, kind):
    with toy.controller(log=tmp_path) as controller:
        for step in (1, 2):
            controller.act([step])
            controller.observe([step + 1], kind(3 * step), step == 2)
    assert load_dataset(tmp_path).episode_returns == pytest.approx([9])


def test_misuse_of_observe_is_named(tmp_path):
    controller = toy.controller(log=tmp_path / "log")
    with pytest.raises(ItpoError, match="no action to observe"):
        controller.observe([1], 0)
    controller.act([1])
    for bad in (np.nan, np.float32("inf"), 1e39, 10**400, "1", [1, 2], np.ones(2), None):
        with pytest.raises(ItpoError, match="one finite number"):
            controller.observe([1], bad)
    controller.act([1])  # after a refusal, the log is cut and control goes on
    with pytest.warns(ItpoWarning, match="`observe` after every `act`"):
        controller.act([1])
    (tmp_path / "file").touch()
    with pytest.raises(ItpoError, match="Cannot write a log"):
        toy.controller(log=tmp_path / "file")
    with pytest.raises(ItpoError, match="base_returns must be a list"):
        toy.controller(base_returns=3.0)


@pytest.mark.parametrize("act_first", [False, True])
def test_the_base_policy_takes_over_once_adapting_is_clearly_worse(tmp_path, act_first):
    noise = np.random.default_rng(0).normal
    controller = toy.controller(act_first, log=tmp_path)

    def play(controller, sign, count):
        def pay(action):
            return sign * (controller.info.action_shift > 0) + noise(0, 0.05)

        return [episode(controller, pay) for _ in range(count)]

    with pytest.warns(ItpoWarning) as said:
        assert play(controller, -1, 8) == [0, 1, 0, 1, 0, 1, 1, 1]
    assert [str(each.message)[:23] for each in said] == [
        "The base policy plays 3",
        "The base policy takes o",
    ]
    with pytest.warns(ItpoWarning, match="takes over"):  # a restart remembers
        assert play(toy.controller(act_first, log=tmp_path), -1, 1) == [1]
    with warnings.catch_warnings(action="error"):
        assert not any(play(toy.controller(act_first, base_returns=[0.1, 0, -0.1]), 1, 8))


def test_clearly_worse_is_welchs_test():
    rng = np.random.default_rng(0)
    pairs = [(rng.normal(0, 1, rng.integers(2, 9)), rng.normal(2, 2, 4)) for _ in range(200)]
    wanted = [
        stats.ttest_ind(*x, equal_var=False, alternative="less").pvalue < 0.025 for x in pairs
    ]
    assert [clearly_worse(*pair) for pair in pairs] == wanted
    assert 20 < sum(wanted) < 180
