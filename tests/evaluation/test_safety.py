"""The safety check's rule by hand, then the whole default on a task whose best return is known."""

import dataclasses
import json
import shutil

import numpy as np
import pytest

import itpo_jax
from itpo_jax.commands import itpo_eval, report
from itpo_jax.control.controller import settings_to_deploy
from itpo_jax.core.settings import override
from itpo_jax.evaluation import safety
from itpo_jax.evaluation.in_model import Imagined
from itpo_jax.evaluation.results import Result
from itpo_jax.evaluation.safety import check_run, decide, reconsider, return_to_beat
from itpo_jax.run.record import open_run
from itpo_jax.run.summary import Reason, SafetyCheck
from tests.slider import SETTINGS, aimless_log, real_return


def tried(reason=Reason.TOO_FEW_ROWS, **measures):
    return SafetyCheck(reason=reason, radius=0.3, **measures)


def episodes(returns, early=1.0, late=1.0, length=400):
    steps = np.tile(np.arange(400), (len(returns), 1))
    alive, doubt = np.float32(steps < length), np.where(steps < 10, early, late)
    return Imagined(np.c_[returns] * alive / length, alive, doubt, 2 * alive, 0 * alive)


@pytest.mark.parametrize(
    ("adapted", "leash", "reason"),
    [
        (episodes([11, 13, 11, 13]), 0.3, "gains in the validation ensemble"),
        (episodes([10, 12, 10, 12]), 0, "no clear gain"),  # 1 ± 0.58
        (episodes([11, 13, 11, 13], early=9), 0, "models disagree"),
        (episodes([11, 13, 11, 13], late=9, length=10), 0.3, "gains in the validation ensemble"),
        (
            episodes([11, 13, 11, 13], early=4, late=1.5),
            0.3,
            "gains in the validation ensemble",
        ),  # 2.3 at first
        (episodes([11, 13, 11, 13], early=4, late=2.2), 0, "first steps"),  # 2.8
        (episodes([11, 13, 11, np.nan]), 0, "diverge"),
    ],
)
def test_each_check_holds_the_update_back_for_its_own_reason(adapted, leash, reason):
    check = decide(tried(), episodes([10] * 4), adapted)
    assert check.leash == leash
    assert reason in check.describe()


@pytest.mark.parametrize(
    ("base", "lowest_reward", "needed"),
    [(1000, -3, 50), (-1000, -16, 50), (41_000, 100, 50), (-41_000, -103, 10)],
)
def test_the_gain_must_be_a_twentieth_of_the_return_less_any_constant(base, lowest_reward, needed):
    for gain, leash in [(needed - 1, 0), (needed + 1, 0.3)]:
        played = episodes([base] * 4), episodes([base + gain] * 4)
        check = decide(tried(), *played, lowest_reward=lowest_reward)
        assert (check.leash, check.reason is Reason.SLIGHT_GAIN) == (leash, not leash)


def test_it_refuses_a_controller_that_fails_far_sooner_than_the_log_did():
    played = episodes([10] * 4, length=50), episodes([11, 13] * 2, length=100)
    leashes = [decide(tried(), *played, steps).leash for steps in (199, 201)]
    assert leashes == [0.3, 0]


@pytest.mark.parametrize(
    ("opening", "length", "falls", "leash"),
    [(3, 299, True, 0), (3, 301, True, 0.3), (2, 299, True, 0.3), (3, 299, False, 0.3)],
)
@pytest.mark.parametrize("level", [0, -100])  # the rule is the same on a task of costs
def test_where_it_can_fail_a_poorly_covered_base_policy_must_be_far_outlasted(
    opening, length, falls, leash, level
):
    base = episodes([level + 10] * 4, early=opening, late=opening, length=100)
    adapted = episodes([level + 40, level + 41] * 2, length=length)
    assert decide(tried(), base, adapted, 400, falls).leash == leash


@pytest.mark.parametrize(
    ("opening", "error", "leash"), [(3, 0.19, 0.3), (3, 0.21, 0), (2, 0.21, 0.3)]
)
def test_an_inaccurate_model_cannot_vouch_for_poorly_covered_first_steps(opening, error, leash):
    base = episodes([10] * 4, early=opening, late=opening, length=100)
    check = tried(ensemble_error=error)
    assert decide(check, base, episodes([40, 41] * 2), 400, can_fail=True).leash == leash


@pytest.mark.parametrize(("best", "bar"), [(100, 105), (-100, -95)])
def test_a_base_policy_that_lasts_in_either_model_sets_the_bar_by_its_whole_episodes(best, bar):
    falls = episodes([500] * 4, length=299)
    lasts = episodes([best] * 4, length=np.c_[[400, 400, 400, 40]])
    lasts.rewards[-1] /= 10
    assert return_to_beat([falls, falls]) is None
    assert return_to_beat([falls, lasts]) == pytest.approx(bar)


def test_poorly_covered_first_steps_are_not_excused_by_the_base_policys():
    base, adapted = episodes([10] * 4, early=4, late=3), episodes([11, 13] * 2, early=4, late=2.5)
    check = decide(tried(), base, adapted)
    assert (check.leash, *check.opening) == pytest.approx((0, 10 / 3, 3))


def test_poorly_covered_first_steps_do_not_matter_to_a_model_that_is_all_but_exact():
    played = episodes([10] * 4), episodes([11, 13] * 2, early=4, late=4)
    checks = [tried(ensemble_error=error) for error in (0.0049, 0.0051)]
    assert [decide(each, *played).leash for each in checks] == [0.3, 0]


@pytest.mark.parametrize(
    ("noisy", "noise_free", "adapts"),
    [
        (episodes([98, 100] * 2), episodes([101, 103] * 2), True),  # -1 ± 0.58, and 2 ± 0.58
        (episodes([97, 99] * 2), episodes([101, 103] * 2), False),
        (episodes([120, 122] * 2), episodes([100, 102] * 2), False),
        (episodes([100, 102] * 2, early=4.9, late=4.9), episodes([101, 103] * 2), True),
        (episodes([100, 102] * 2, late=5.1), episodes([101, 103] * 2), False),
        (episodes([100, np.nan] * 2), episodes([101, 103] * 2), False),
        (episodes([100, 102] * 2), episodes([101, np.inf] * 2), False),
    ],
)
def test_the_update_alone_must_gain_without_noise_and_do_no_harm_with_it(noisy, noise_free, adapts):
    base, refusal = episodes([100] * 4), tried(reason=Reason.POOR_START)
    check = reconsider(refusal, (base, noisy), (base, noise_free))
    if adapts:
        assert (check.leash, check.fine_tuned_radius, check.gain) == (
            0.3,
            0,
            pytest.approx(2),
        )
        assert "It refuses the fine-tuned policy: the log covers" in check.describe()
    else:
        assert check == refusal


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    home = tmp_path_factory.mktemp("slider")
    options = {"preset": "smoke", "agent": "bc", "samplers": "meanflow", "settings": SETTINGS}
    return itpo_jax.train(aimless_log(home), home / "run", **options)


@pytest.fixture(scope="module")
def controller(run):
    return itpo_jax.load_controller(run)


@pytest.mark.slow
def test_the_default_gains_and_the_estimate_foresees_it(run, controller, capsys):
    check = open_run(run).summary().trust["meanflow"]
    assert check.leash == pytest.approx(1.5 / 3**0.5, abs=0.03)  # uniform pushes around none
    assert check.error < 1.15 * check.ensemble_error + 0.005 < 0.06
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
    assert result.gain.low > 0
    assert result.gain.mean == pytest.approx(adapted - base, rel=0.25)
    # It comes to rest at one point, so this is a single gap between the kept states.
    assert 0.3 < result.reach["adapted"].distance < 30
    assert report.main([str(path), f"--out={run.parent}/report"]) == 0
    assert "imagined" in (run.parent / "report" / "gains.csv").read_text()
    assert itpo_eval.main([f"--run_dir={run}", "--noimagined"]) == 2
    assert "--imagined" in capsys.readouterr().err


@pytest.fixture
def checked(run, tmp_path, monkeypatch):
    """The run's check, if `play` gave the validation ensemble's episodes."""
    data = aimless_log(tmp_path)
    monkeypatch.setattr(safety, "one_step_errors", lambda *_: (0.1, 0.1))

    def assess(play, sparse=False):
        monkeypatch.setattr(safety, "play_in_ensemble", play)
        opened = open_run(run)
        settings = override(opened.settings, {"value.sparse": sparse})
        return check_run(
            dataclasses.replace(opened, settings=settings),
            "meanflow",
            data,
            np.ones(len(data), bool),
        )

    return assess


@pytest.mark.parametrize(
    ("lasts_in", "earned", "adapts"),
    [("judge", 104, False), ("ensemble", 104, False), ("ensemble", 106, True), (None, 104, True)],
)
@pytest.mark.slow
def test_a_gain_that_rests_on_the_noise_felling_the_base_policy_is_refused(
    run, checked, monkeypatch, lasts_in, earned, adapts
):
    def play(run, control, *_, stage, noise_free):
        lasts = noise_free and stage == lasts_in
        base = episodes([100] * 4) if lasts else episodes([25] * 4, length=100)
        return base, base if control.keeps_base else episodes([earned - 1, earned + 1] * 2)

    monkeypatch.setattr(type(open_run(run).task), "healthy_range", lambda _: (-np.inf, np.inf))
    check = checked(play)
    assert check.gain == pytest.approx(earned - 25)
    assert (bool(check.leash), check.reason is Reason.BASE_MAY_SURVIVE) == (adapts, not adapts)


def test_on_a_sparse_reward_reaching_the_goal_sooner_is_a_gain(checked, monkeypatch):
    def arriving(step):
        return episodes([0] * 4, length=step + 1).replace(rewards=np.eye(400)[[step] * 4])

    check = checked(lambda run, *_: (arriving(30), arriving(10)), sparse=True)
    discount = SETTINGS["discount"]
    assert check.gain == pytest.approx(discount**10 - discount**30)
    assert check.leash


@pytest.mark.parametrize(
    ("missing_rows", "warm_earns", "adapts", "warm_start"),
    [(0, 90, True, False), (1, 90, False, True), (0, 120, True, True)],
)
def test_only_a_large_log_gets_a_second_try_without_fine_tuning(
    checked, monkeypatch, tmp_path, missing_rows, warm_earns, adapts, warm_start
):
    def play(run, control, *_, **__):
        return episodes([100] * 4), episodes(
            [warm_earns if control.planning.warm_start else 101] * 4
        )

    monkeypatch.setattr(safety, "LARGE_LOG", len(aimless_log(tmp_path)) + missing_rows)
    check = checked(play)
    assert (bool(check.leash), check.settings["warm_start"]) == (adapts, warm_start)
    assert (check.refused is None) == warm_start


@pytest.mark.parametrize(
    ("missing_rows", "base_lasts", "warm_start"), [(0, 201, False), (0, 199, True), (1, 201, True)]
)
def test_on_a_large_log_fine_tuning_must_double_the_episodes_of_a_base_policy_that_can_fail(
    run, checked, monkeypatch, tmp_path, missing_rows, base_lasts, warm_start
):
    monkeypatch.setattr(type(open_run(run).task), "healthy_range", lambda _: (-np.inf, np.inf))
    monkeypatch.setattr(safety, "LARGE_LOG", len(aimless_log(tmp_path)) + missing_rows)
    check = checked(lambda *_, **__: (episodes([100] * 4, length=base_lasts), episodes([300] * 4)))
    assert (bool(check.leash), bool(check.fine_tuned_radius)) == (True, warm_start)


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

    assert chosen() == (first.radius, False)
    assert chosen(verdict=False) == (first.radius, True)
    assert not recwarn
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


def test_far_from_the_log_the_base_policy_acts_and_says_so(run, controller):
    base = itpo_jax.load_controller(run, leash=0)
    controller.reset()
    assert controller.act([0, 20]) - base.act([0, 20]) > 0.3
    near = controller.info
    np.testing.assert_allclose(near.base_action, base.act([0, 20]), atol=1e-6)
    with pytest.warns(itpo_jax.ItpoWarning, match="far outside"):
        far = controller.act([-3, 20])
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
