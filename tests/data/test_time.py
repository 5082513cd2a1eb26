"""Clocks, wraps, offsets and late columns."""

import datetime

import jax
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import itpo_jax
from itpo_jax import ItpoError, ItpoWarning, load_dataset
from tests.conftest import TINY
from tests.data.logs import LAST, assert_true, bare, csv, full, heater, pendulum, steps_of

pytestmark = pytest.mark.filterwarnings("error::itpo_jax.ItpoWarning")
ROWS = np.arange(600)
FIRST, WORKING = ROWS % 50 == 0, ROWS % 100 < 80
START = datetime.datetime(2026, 1, 31, 23, 10)


def load(folder, log, rows=ROWS, **options):
    return load_dataset(csv(folder / "log.csv", {k: v[rows] for k, v in log.items()}), **options)


def assert_heater(data, count, episodes, period=10):
    assert steps_of(data) <= steps_of(heater())
    assert (len(steps_of(data)), len(data), len(data.episode_returns)) == (count, count, episodes)
    assert data.spaces.period == (period and pytest.approx(period, rel=0.02))


def dates(form):
    return np.array([format(START + datetime.timedelta(seconds=10 * i), form) for i in range(600)])


def with_clock(**clock):
    return clock | {name: x for name, x in heater().items() if name != "time"}


CLOCKS = {
    "seconds": {"time": 10 * ROWS},
    "jittered": {"t": 10 * ROWS + np.random.default_rng(0).uniform(-2, 2, 600)},
    "with a unit": {"Time (min)": ROWS / 6},
    "Unix milliseconds": {"timestamp": 1_790_000_000_000 + 10_000 * ROWS},
    "ISO": {"Date": dates("%Y-%m-%dT%H:%M:%S+01:00")},
    "day first": {"Date": dates("%d/%m/%Y %H:%M:%S")},
    "month first": {"Date": dates("%m/%d/%Y %I:%M:%S %p")},
    "any name": {"Zeitpunkt": dates("%d.%m.%Y %H:%M:%S")},
    "in two columns": {"Date": dates("%Y-%m-%d"), "Time": dates("%H:%M:%S")},
    "serial": {"Date": 46053.9 + ROWS / 8640},
    "beside a cooling t": {"t": 21 - ROWS / 600, "Date": dates("%Y-%m-%d %H:%M:%S")},
    "beside a temperature": {"T": 21 - ROWS / 600, "Date": dates("%Y-%m-%d %H:%M:%S")},
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_a_clock_orders_the_rows_and_finds_the_gaps(tmp_path, clock):
    log, shuffled = with_clock(**CLOCKS[clock]), np.random.default_rng(0).permutation(600)
    clean = load(tmp_path, log)
    assert_heater(clean, 599, 1)
    assert_heater(load(tmp_path, log, WORKING), 474, 6)
    for order in (ROWS[::-1], shuffled, np.r_[:400, 300:600], np.repeat(ROWS, 2)):
        assert load(tmp_path, log, order).fingerprint() == clean.fingerprint()


def test_other_clocks(tmp_path):
    assert_heater(load(tmp_path, with_clock(Time=dates("%H:%M:%S"))), 599, 1)  # past midnight
    assert_heater(load(tmp_path, with_clock(Date=dates("%Y-%m-%d %H:%M")), WORKING), 474, 6)
    assert_heater(load(tmp_path, with_clock(step=ROWS), ROWS != 77), 597, 1, period=None)
    assert_heater(load(tmp_path, with_clock(T=10 * ROWS), WORKING), 474, 6, period=None)
    assert_heater(load(tmp_path, with_clock(time=10 * (ROWS % 300))), 598, 2)
    assert_heater(load(tmp_path, with_clock(time=10 * ROWS - 3600 * (ROWS >= 450))), 598, 2)
    arrays = {k.replace("obs_", "obs/"): x[WORKING] for k, x in heater().items()}
    arrays["time"] = np.datetime64(START) + arrays["time"].astype("m8[s]")
    assert_heater(load_dataset(arrays), 474, 6)


def test_a_room_temperature_is_no_clock(tmp_path):
    noisy = 21 + np.random.default_rng(0).normal(0, 0.3, 600).round(1)
    assert_heater(load(tmp_path, heater() | {"T": noisy}), 599, 1)


def test_rows_with_no_reading_cut_the_log(tmp_path):
    log = {name: np.where(WORKING, x.astype(str), "") for name, x in with_clock().items()}
    assert_heater(load(tmp_path, {"Date": dates("%Y-%m-%d %H:%M:%S")} | log), 474, 6)


def test_only_one_rate_is_learned(tmp_path):
    for name, rows in {"a.csv": ROWS[:300], "b.csv": ROWS[300::5]}.items():
        csv(tmp_path / name, {k: x[rows] for k, x in heater().items()})
    assert_heater(load_dataset(tmp_path), 299, 2)
    uneven = with_clock(time=np.random.default_rng(0).exponential(10, 600).cumsum())
    with pytest.raises(ItpoError, match=r"not evenly spaced.*steps by"):
        load(tmp_path, uneven)
    with pytest.warns(ItpoWarning):
        assert_heater(load(tmp_path, uneven, columns={"step": []}), 599, 1, period=None)


def test_successors_that_were_shifted_across_a_gap_are_not_believed(tmp_path):
    log = {name: x[WORKING] for name, x in heater().items()}
    log |= {f"next_obs_{i}": np.roll(log[f"obs_{i}"], -1) for i in range(2)}
    assert_heater(load(tmp_path, log, slice(-1)), 474, 6)


def test_rllibs_shuffled_parquet(tmp_path):
    names = ("obs", "actions", "rewards", "new_obs", "terminateds", "truncateds")
    rows = dict(zip(names, full().values(), strict=True)) | {"eps_id": (ROWS // 50).astype(str)}
    order = np.random.default_rng(0).permutation(600)
    pq.write_table(pa.table({k: list(x[order]) for k, x in rows.items()}), tmp_path / "x.parquet")
    assert_true(load_dataset(tmp_path / "x.parquet"), 600)


def test_shuffled_rows_with_nothing_to_order_them_by_are_refused(tmp_path):
    with pytest.raises(ItpoError, match="look shuffled"):
        load(tmp_path, with_clock(), np.random.default_rng(0).permutation(600))


def test_two_runs_with_no_flag_are_still_cut_apart():
    s = np.c_[np.linspace(0, 9, 300), np.linspace(5, 2, 300) ** 2]
    rows = {"obs": np.vstack([s, s]), "actions": np.sin(ROWS), "rewards": np.cos(ROWS), "t": ROWS}
    for more in ({}, {"next_obs": np.roll(rows["obs"], -1, 0)}):
        data = load_dataset({k: x[:-1] for k, x in (rows | more).items()})
        assert np.abs(data.next_observations - data.observations).max() < 0.2
        assert (len(data.episode_returns), bool(data.spaces.coordinates)) == (2, False)


@pytest.mark.parametrize("stored", [True, False])
def test_a_fast_response_is_no_reset(stored):
    rng = np.random.default_rng(0)
    valve = np.repeat(rng.uniform(0, 100, 15), 40)
    flow = np.append(0, valve) + rng.normal(0, 0.05, 601)
    rows = {"obs": flow[:-1], "actions": valve, "rewards": -flow[:-1], "timeouts": ROWS == 599}
    data = load_dataset(rows | {"terminals": ROWS < 0} | ({"next_obs": flow[1:]} if stored else {}))
    assert (len(data), len(data.episode_returns)) == (599 + stored, 1)
    assert not data.spaces.coordinates


def test_the_real_cart_poles_wraps_are_steps(real_data):
    columns = {"observations": ["angle", "angleD", "position", "positionD"], "actions": "Q"}
    data = load_dataset(
        real_data / "logs" / "cartpole", columns=columns, reward=lambda s, a: np.cos(s[:, 0])
    )
    assert (data.has_next.sum(), len(data.episode_returns)) == (4833, 20)
    wraps = np.abs(data.next_observations - data.observations)[:, 0] > 3
    assert wraps.sum() == 80
    assert np.abs(data.next_states - data.states)[wraps, 3:5].max() < 0.5
    assert data.spaces.period == pytest.approx(0.0203, abs=1e-4)


def spinning(observe):
    """A wheel whose speed follows the action, observed as `observe(turns)` beside that speed."""
    rng, speed = np.random.default_rng(0), [0.0]
    for push in (pushes := rng.uniform(-1, 1, 600)):
        speed.append(0.9 * speed[-1] + 0.004 * push + 0.002)
    s = np.c_[observe(np.cumsum(speed)), speed][:-1]
    rows = {"obs": s, "actions": pushes, "rewards": s[:, -1]}
    return rows | {"terminals": ROWS < 0, "timeouts": ROWS == 599}


def quaternion(turns):
    q = np.c_[np.cos(np.pi * turns), np.outer(np.sin(np.pi * turns), [0.6, 0, 0.8])]
    return q * np.sign(q[:, :1])


WHEELS = {
    "radians": lambda turns: (turns + 0.5) % 1 * 2 * np.pi - np.pi,
    "degrees": lambda turns: turns % 1 * 360,
    "counts": lambda turns: np.floor(turns % 1 * 4096),
    "quaternion": quaternion,
    "far away": lambda turns: 5.3e6 + 7.5 * turns,
}


@pytest.mark.parametrize("form", WHEELS)
def test_states_are_smooth_and_give_the_observations_back(form):
    rows = spinning(WHEELS[form])
    data = load_dataset(rows)
    assert (len(data), len(data.episode_returns)) == (599, 1)
    assert np.abs(data.next_states - data.states).max() < 0.3
    back = jax.vmap(data.spaces.coordinates.decode)(data.states[1:])
    np.testing.assert_allclose(back, rows["obs"][1:-1], 1e-6, 2e-3)


@pytest.mark.slow
def test_a_far_position_keeps_its_steps_in_training_and_in_act(tmp_path):
    rows = spinning(WHEELS["far away"])
    data, true = load_dataset(rows), np.diff(rows["obs"][:, 0])
    np.testing.assert_allclose((data.next_states - data.states)[:, 0], true, atol=1e-4)
    run = itpo_jax.train(data, tmp_path / "run", **TINY)
    with pytest.warns(ItpoWarning, match="keeps the base policy"):
        controller = itpo_jax.load_controller(run, log=tmp_path / "log")
    near = [[5_300_040.05 + 0.1 * i, 0.02] for i in range(3)]  # all the same in float32
    assert len({controller.act(near[0])[0], *(next_action(controller, x) for x in near[1:])}) == 3
    controller.close()
    assert load_dataset(tmp_path / "log").observations.tolist() == near[:2]


def next_action(controller, observation):
    controller.observe(observation, 0.0)
    return controller.act(observation)[0]


@pytest.mark.slow
def test_a_model_predicts_across_a_wrap_and_a_users_policy_gets_the_angle(tmp_path):
    rows = spinning(WHEELS["degrees"])
    policy = itpo_jax.Policy(lambda w, s: w * s[:1] / 360, np.float32([1]))
    data, settings = load_dataset(rows, action_bounds=(-1, 1)), {"ensemble.steps": 500}
    run = itpo_jax.train(data, tmp_path / "run", policy=policy, settings=settings, **TINY)
    with pytest.warns(ItpoWarning):
        controller = itpo_jax.load_controller(run, policy=policy)
    surprises = []
    for s, a, after in zip(data.observations, data.actions, data.next_observations, strict=True):
        assert controller.act(s)[0] == pytest.approx(s[0] / 360, abs=1e-4) or s[0] == 0
        surprises.append(controller.info.surprise)
        controller.observe(after, 0.0, action=a)
    wrapped = np.flatnonzero(np.diff(data.observations[:, 0]) < -300) + 1
    assert len(wrapped) > 5
    assert np.median(np.array(surprises)[wrapped]) < 3 * np.nanmedian(surprises) < 6


@pytest.mark.parametrize("rows", [1, 3, 5])
def test_a_delay_is_named(rows):
    log = full()
    log["actions"] = np.roll(log["actions"], -rows, 0)
    with pytest.warns(ItpoWarning, match=f"delay of {rows} row"):
        load_dataset(log | {"rewards": log["observations"][:, 0]})


def late(column, filler):
    moved = np.roll(column, 1, 0)
    moved[FIRST] = moved[FIRST] if filler is None else filler
    return moved


@pytest.mark.parametrize("stored", [True, False])
@pytest.mark.parametrize("filler", [0, np.nan, None])
@pytest.mark.parametrize("names", [["actions"], ["rewards"], ["actions", "rewards"]])
def test_late_columns_are_put_right_or_asked_about(names, filler, stored):
    rows = full() if stored else bare() | {"terminals": ROWS < 0, "timeouts": LAST}
    rows |= {name: late(rows[name], filler) for name in names}
    if filler is None:
        with pytest.raises(ItpoError, match=f"one row late.*--late={','.join(names)}\\."):
            load_dataset(rows)
    assert_true(load_dataset(rows, late=names if filler is None else None), 588)


def test_a_first_reward_of_zero_at_the_set_point_is_no_filler():
    rows = pendulum()
    start = np.repeat(rows["observations"][::50], 50, 0)
    rows["observations"], rows["next_observations"] = (
        np.c_[rows[name], start] for name in ("observations", "next_observations")
    )
    rows["rewards"] = -np.square(rows["observations"][:, 2] - start[:, 2])
    np.testing.assert_array_equal(load_dataset(rows).rewards, rows["rewards"])


@pytest.mark.slow
def test_an_actuator_that_never_moves_is_named_and_left_where_it_was(tmp_path):
    log = heater() | {"action_spare": 0 * ROWS}
    log["action_power"] = log.pop("action")
    data = load(tmp_path, log, action_bounds=(0, 100))
    assert "action_spare never changes, so the controller leaves it at 0" in data.summary()
    run = itpo_jax.train(data, tmp_path / "run", **TINY)
    with pytest.warns(ItpoWarning):
        controller = itpo_jax.load_controller(run, leash=2, eta=0.5)
    spare, power = np.transpose([controller.act(s) for s in data.observations[:9]])
    assert (spare == 0).all()
    assert np.ptp(power) > 0
    assert controller.period == 10


@pytest.mark.parametrize("derivative", [0, 10])
def test_feedback_on_a_noisy_sensor_is_not_taken_for_late_actions(derivative):
    rng, x, last, rows = np.random.default_rng(0), 20.0, 0.0, []
    for step in range(1500):
        wanted, seen = 30 + 10 * (step // 150 % 2), x + rng.normal(0, 0.3)
        error = wanted - seen
        action = np.clip(30 + 8 * error + derivative * (error - last) + rng.normal(0, 3), 0, 100)
        rows.append((step, seen, wanted, action, -abs(error)))
        x, last = x + 0.05 * (20 - x) + 0.02 * action, error
    names = ("time", "obs/seen", "obs/wanted", "actions", "rewards")
    data = load_dataset(dict(zip(names, np.transpose(rows), strict=True)))
    np.testing.assert_array_equal(data.actions[:, 0], np.float32(rows)[:-1, 3])


def test_a_value_that_leaps_between_its_limits_is_no_angle():
    rows = spinning(lambda turns: np.random.default_rng(0).standard_cauchy(601).clip(-9, 9) / 3)
    assert not load_dataset(rows).spaces.coordinates
