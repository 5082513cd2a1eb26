"""The regression behind the checks on a log's timing."""

import numpy as np
import pytest
import scipy.signal

from itpo_jax.data import timing


@pytest.mark.parametrize("seed", range(3))
def test_the_error_is_that_of_fits_which_leave_a_row_out_whatever_columns_repeat(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(400, 3))
    y = x @ rng.normal(size=(3, 2)) + rng.normal(0, 0.1, (400, 2))
    rest = ~np.eye(400, dtype=bool)
    ones = np.c_[x, np.ones(400)]
    misses = [y[i] - ones[i] @ np.linalg.lstsq(ones[rest[i]], y[rest[i]])[0] for i in range(400)]
    padded = np.c_[x, x[:, 0], np.full(400, 7.0)]
    expected = np.square(misses).mean(0)
    assert timing.unexplained(padded, y, linear=True) == pytest.approx(expected, rel=1e-3)


def test_inputs_that_stand_still_leave_the_variance():
    y = np.random.default_rng(0).normal(size=(300, 2))
    assert timing.unexplained(np.full((300, 4), 7.0), y) == pytest.approx(y.var(0), rel=0.01)


def test_more_features_than_rows_explain_no_noise():
    rng = np.random.default_rng(0)
    assert timing.unexplained(rng.normal(size=(300, 130)), rng.normal(size=(300, 4))).min() > 0.7


@pytest.mark.parametrize("noise", [0, 0.02, 0.2])
def test_a_pi_controllers_integral_is_no_dither_and_noise_on_its_action_is(noise):
    rng, x, integral, rows = np.random.default_rng(0), 0.0, 0.0, []
    for load in rng.normal(0, 0.02, 3000).cumsum():
        seen = x + rng.normal(0, 0.05)
        integral -= 0.2 * seen
        rows.append((seen, a := integral - seen + rng.normal(0, noise)))
        x += 0.2 * (a + load - x)
    s, a = np.hsplit(np.array(rows), 2)
    assert timing.unexplained(s, a) > 0.1**2
    (found,) = timing.dither(s, a, np.arange(3000) == 2999)
    assert found > 0.95 * noise if noise else found < 1e-3


def test_the_dither_of_single_steps_is_what_the_state_leaves_open():
    s, noise = np.random.default_rng(0).normal(size=(2, 2000, 1))
    found = timing.dither(s, -s + 0.1 * noise, np.ones(2000, bool))
    assert found == pytest.approx(0.1, rel=0.1)


@pytest.mark.parametrize("kind", ["steps", "sines"])
def test_an_open_loop_test_signal_counts_as_dither(kind):
    rng, t = np.random.default_rng(0), np.arange(3000)
    steps = np.repeat(rng.uniform(-1, 1, 75), 40)
    a = steps if kind == "steps" else sum(0.2 * np.sin(t / x) for x in (9, 17, 43, 110))
    s = scipy.signal.lfilter([0, 0.05], [1, -0.95], a) + rng.normal(0, 0.01, 3000)
    assert timing.dither(s[:, None], a[:, None], t == 2999) > 0.1
