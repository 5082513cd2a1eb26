"""The safety check's rule by hand, then the whole default on a task whose best return is known."""

import dataclasses
import json
import shutil

import numpy as np
import pytest

import itpo_jax
from itpo_jax.commands import itpo_eval, report
from itpo_jax.control.controller import settings_to_deploy
from itpo_jax.control.defaults import control_settings
from itpo_jax.core.settings import override
from itpo_jax.evaluation import safety
from itpo_jax.evaluation.in_model import Imagined
from itpo_jax.evaluation.results import Result
from itpo_jax.evaluation.safety import (
    Candidates,
    check_in_model,
    decide,
    evidence_of,
    gains,
    is_unsure,
)
from itpo_jax.run.record import open_run
from itpo_jax.run.summary import Reason
from tests.slider import aimless_log, real_return, trained_run


def candidates(rewards, risks=0.0, alive=1.0, steps=1000):
    """Each candidate earns its reward at every step. A second axis of `rewards` is the worlds."""
    ones = np.ones((5, 2, 3, steps))

    def spread(values):
        return ones * np.reshape(values, (5, -1, 1, 1)) if np.ndim(values) else ones * values

    return Candidates(spread(rewards) * alive, ones * alive, spread(risks))


def test_the_rule_by_hand():
    """A constant hazard x over an episode spares (1 - exp(-x)) / x of it, on average."""
    rewards, risks = np.array([1, 2, 3, 3.3, 3.4]), np.array([0, 0.25, 0.5, 1, 2])
    spared = np.append(1, -np.expm1(-risks[1:]) / risks[1:])
    for floor in (0, -2):
        expected = 1000 * (spared * rewards + (1 - spared) * floor - 1)
        np.testing.assert_allclose(gains(candidates(rewards, risks), floor), expected, atol=3)
    check = decide(candidates(rewards, risks), 0, 0.4)
    assert (check.leash, check.radius, check.reason) == (0.2, 0.4, Reason.GAINS)


def test_an_exact_model_lets_the_slightest_gain_through_and_a_poor_one_none():
    rewards = [1, 1.001, 1.002, 1.003, 1.004]
    assert decide(candidates(rewards), 0, 0.4).leash == 0.4
    unsure = decide(candidates(rewards, [0, 0.1, 0.1, 0.1, 0.1]), 0, 0.4)
    assert (unsure.leash, is_unsure(unsure)) == (0, True)
    hopeless = decide(candidates(rewards[::-1]), 0, 0.4)
    assert (hopeless.leash, hopeless.reason, is_unsure(hopeless)) == (0, Reason.NO_GAIN, False)


def test_a_gain_must_hold_with_noise_and_without():
    """Noise fails the base policy, which without it earns more than the bolder candidates."""
    rewards = [[0.2, 1], [0.3, 1.1], [0.9, 0.95], [0.9, 0.9], [0.9, 0.9]]
    assert decide(candidates(rewards), 0, 0.4).leash == 0.1


@pytest.mark.parametrize(
    ("rewards", "radius"),
    [([1, 2, np.nan, np.inf, 1], 0.1), ([np.nan, 2, 2, 2, 2], 0), ([1, 1, 1, 1, 1], 0)],
)
def test_neither_a_tie_nor_an_episode_that_diverges_is_a_gain(rewards, radius):
    with np.errstate(invalid="ignore"):
        assert decide(candidates(rewards), 0, 0.4).leash == radius


def test_a_ruin_is_no_gain_over_a_base_policy_that_the_model_puts_below_the_floor():
    for bolder in (-9, -4):
        check = decide(candidates([-5, *[bolder] * 4], [0, *[1e5] * 4]), -1, 0.4)
        assert check.leash == 0


def test_more_risk_never_makes_it_bolder():
    rng = np.random.default_rng(0)
    for _ in range(30):
        rewards, risks = 1 + np.sort(rng.random(5)), np.arange(5) * rng.random()
        radii = [decide(candidates(rewards, x * risks, steps=50), 0, 1).leash for x in (0, 1, 9)]
        assert radii == sorted(radii, reverse=True)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return trained_run(tmp_path_factory.mktemp("slider"))


@pytest.fixture(scope="module")
def controller(run):
    return itpo_jax.load_controller(run)


@pytest.mark.slow
def test_the_default_gains_and_the_estimate_foresees_it(run, controller, capsys):
    check = open_run(run).summary().trust["meanflow"]
    assert check.ensemble_error < 0.03
    assert check.radius == 2  # the plant is linear, so nothing needs holding back
    assert 0 < open_run(run).summary().errors["20"] < 0.1
    base, adapted = real_return(itpo_jax.load_controller(run, leash=0)), real_return(controller)
    assert base < -40
    assert adapted > -8

    assert itpo_eval.main([f"--run_dir={run}", "--episodes=12"]) == 0
    assert "No episode here was real" in capsys.readouterr().out
    (path,) = run.glob("results/imagined-*.json")
    result = Result.read(path)
    assert result.imagined
    assert result.base.lengths == [50] * 12
    assert (result.gain.low, result.gain.high) == (None, None)
    assert result.gain.mean == pytest.approx(adapted - base, rel=0.25)
    # It comes to rest at one point, so this is a single gap between the kept states.
    assert 0.3 < result.reach["adapted"].distance < 30
    assert report.main([str(path), f"--out={run.parent}/report"]) == 0
    assert "none: imagined" in (run.parent / "report" / "gains.csv").read_text()
    assert itpo_eval.main([f"--run_dir={run}", "--noimagined"]) == 2
    assert "--imagined" in capsys.readouterr().err


def check_run(run, data, held):
    return check_in_model(run, evidence_of(run, data, held))


def test_with_too_few_held_out_rows_the_model_is_taken_to_know_nothing(run, tmp_path):
    data = aimless_log(tmp_path)
    checks = [check_run(open_run(run), data, np.arange(len(data)) < rows) for rows in (19, 500)]
    assert checks[0].ensemble_error == 1 > 30 * checks[1].ensemble_error
    assert [bool(each.leash) for each in checks] == [False, True]


def test_a_log_with_no_noise_on_its_actions_gets_no_filter(run, tmp_path):
    data = aimless_log(tmp_path)
    feedback = dataclasses.replace(data, actions=np.tanh(data.observations[:, :1]) * 0.5)
    copy, follows = open_run(shutil.copytree(run, tmp_path / "run")), []
    for log in (data, feedback):
        evidence = evidence_of(copy, log, np.arange(len(data)) < 500)
        evidence = dataclasses.replace(evidence, error=min(evidence.error, 0.1))
        dataclasses.replace(copy.summary(), evidence=evidence).write(copy.path / "summary.json")
        follows.append(control_settings(open_run(copy.path), {}).choices.follow)
    assert follows == [True, False]


def test_an_exact_model_of_a_log_with_no_noise_counts_as_half_wrong(run, tmp_path, monkeypatch):
    monkeypatch.setattr(safety, "calibrate", lambda *_: (0.0, 1.0))
    data = aimless_log(tmp_path)
    feedback = dataclasses.replace(data, actions=np.tanh(data.observations[:, :1]) * 0.5)
    held = np.arange(len(data)) < 500
    assert [evidence_of(open_run(run), x, held).error for x in (data, feedback)] == [0, 0.025]


def test_on_a_sparse_reward_reaching_the_goal_sooner_is_a_gain(run, tmp_path, monkeypatch):
    def play(run, steps, *_):
        arrivals = np.eye(steps)[[30, 10, 20, 20, 20]][:, None, None]
        ones = np.ones_like(arrivals)
        return Imagined(arrivals, ones, 0 * ones, None, 0 * ones, ones)

    monkeypatch.setattr(safety, "_play", play)
    monkeypatch.setattr(safety, "shared", lambda key, make: make())
    opened, data = open_run(run), aimless_log(tmp_path)
    sparse = dataclasses.replace(opened, settings=override(opened.settings, {"value.sparse": True}))
    check = check_run(sparse, data, np.arange(len(data)) < 500)
    assert check.gain == pytest.approx(0.9**10 - 0.9**30)
    assert check.leash == check.radius / 4


def test_a_refused_fine_tuned_policy_plays_only_if_the_check_is_set_aside(run, tmp_path, recwarn):
    copy = open_run(shutil.copytree(run, tmp_path / "run"))
    summary = copy.summary()
    first = summary.trust["meanflow"]
    second = dataclasses.replace(
        first, refused=Reason.POOR_START, settings=first.settings | {"warm_start": False}
    )
    dataclasses.replace(summary, trust={"meanflow": second}).write(copy.path / "summary.json")

    def chosen(**given):
        control = settings_to_deploy(copy, given)
        return control.radius, control.planning.warm_start

    assert chosen() == (first.leash, False)
    assert not recwarn
    assert chosen(verdict=False) == (first.radius, True)
    with pytest.warns(itpo_jax.ItpoWarning, match="refuses the fine-tuned policy"):
        assert chosen(warm_start=True) == (0, True)
    unmoved = itpo_jax.load_controller(copy.path, eta=0)
    unmoved.reset()
    np.testing.assert_allclose(unmoved.act([0, 20]), unmoved.info.base_action, atol=1e-6)


def test_other_settings_say_that_they_were_not_judged(run):
    stored = json.loads((run / "summary.json").read_text())["trust"]["meanflow"]["settings"]
    assert (stored["eta"], stored["critic"]) == (0.003, False)
    with pytest.warns(itpo_jax.ItpoWarning, match=r"did not cover.*: eta=0\.02\.$"):
        itpo_jax.load_controller(run, eta=0.02)


def test_far_from_the_log_the_base_policy_acts_and_says_so(run):
    controller = itpo_jax.load_controller(run, follow=False)  # to which this drift is no fault
    base = itpo_jax.load_controller(run, leash=0)
    controller.reset()
    assert controller.act([0, 20]) - base.act([0, 20]) > 0.3
    near = controller.info
    np.testing.assert_allclose(near.base_action, base.act([0, 20]), atol=1e-6)
    with pytest.warns(itpo_jax.ItpoWarning, match="far outside"):
        far = [controller.act([x, 20]) for x in np.linspace(0, -3, 20)][-1]
    np.testing.assert_allclose(far, controller.info.base_action, atol=1e-6)
    assert (near.fell_back, controller.info.fell_back) == (0, 1)
    assert controller.info.distance > 100 * near.distance


def test_a_row_by_its_names_and_a_still_column_that_moves(controller):
    def first_action(observation):
        controller.reset()
        return controller.act(observation)

    usual = first_action([0.3, 20])
    assert first_action({"volts": 20, "time": 5, "place": 0.3}) == usual
    assert first_action([0.3, 20.01]) == pytest.approx(usual, abs=1e-4)
    for wrong, message in [([0.3, None], "only numbers"), ({"place": 0.3}, "volts")]:
        with pytest.raises(itpo_jax.ItpoError, match=message):
            controller.act(wrong)
    controller.reset(seed=None)
    assert controller.act([0.3, 20]) == pytest.approx(usual, abs=0.1)
