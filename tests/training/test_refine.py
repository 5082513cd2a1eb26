import dataclasses
import importlib
import json
import shutil

import gymnasium
import numpy as np
import pytest

import itpo_jax
from itpo_jax.commands import itpo_eval, refine, train
from itpo_jax.control.defaults import control_settings
from itpo_jax.core.recipe import DatasetFacts
from itpo_jax.run.presets import settings_for
from itpo_jax.run.record import open_run
from itpo_jax.run.summary import Reason, SafetyCheck
from itpo_jax.training.refine import refine as refining
from itpo_jax.training.refine import refit, rows
from tests.conftest import TINY
from tests.data.logs import csv, heater

pytestmark = [
    pytest.mark.filterwarnings("ignore::itpo_jax.ItpoWarning"),
    pytest.mark.usefixtures("no_learning"),
]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def flags(run, into, log, *more):
    return [f"--run_dir={run}", f"--into={into}", f"--first_dataset={log}", *more]


SHORT = "--episodes=6", "--max_episode_steps=10"


@pytest.fixture(scope="module")
def refined(tiny_run, pendulum_log, tmp_path_factory):
    before, into = contents(tiny_run), tmp_path_factory.mktemp("refined") / "run"
    assert refine.main(flags(tiny_run, into, pendulum_log, *SHORT)) == 0
    assert contents(tiny_run) == before
    return into


def test_the_new_run_names_its_parent_and_its_price_and_keeps_the_base_policy(
    tiny_run, refined, capsys
):
    old, new = open_run(tiny_run), open_run(refined)
    lineage, log = new.lineage, itpo_jax.load_dataset(refined / "episodes-played")
    assert (lineage.parent, lineage.parent_fingerprint) == (tiny_run.name, old.fingerprint)
    assert (lineage.real_episodes, lineage.real_steps, len(log)) == (6, 60, 60)
    assert new.digests(["rebrac"]) == old.digests(["rebrac"])
    played = json.loads((refined / "refinement.json").read_text())["episodes"]
    assert [each["refits"] for each in played] == [0, 0, 0, 1, 1, 1]
    assert [each["total_reward"] for each in played] == pytest.approx(log.episode_returns)
    assert "real episodes" in new.summary().trust["meanflow"].describe()
    assert itpo_eval.main([f"--run_dir={refined}", "--episodes=1", "--max_episode_steps=2"]) == 0
    assert "refined with 60 real steps" in capsys.readouterr().out


@pytest.mark.parametrize("stop_at", [1, 4])
def test_a_stopped_refinement_resumes_to_the_same_run_and_plays_nothing_twice(
    tiny_run, pendulum_log, refined, tmp_path, monkeypatch, stop_at
):
    play, calls = refining.play_into, []

    def counted(*inputs):
        play(*inputs)
        calls.append(1)
        if len(calls) == stop_at:
            raise KeyboardInterrupt

    monkeypatch.setattr(refining, "play_into", counted)
    words = flags(tiny_run, tmp_path, pendulum_log, *SHORT)
    assert refine.main(words) == 130
    assert not (tmp_path / "summary.json").exists()
    assert [refine.main(words), refine.main(words), len(calls)] == [0, 0, 6]
    assert open_run(tmp_path).summary() == open_run(refined).summary()
    assert refine.main([*words, "--seed=1"]) == 2


@pytest.mark.parametrize("sign", [1, -1])
def test_real_returns_decide_whether_it_adapts(tiny_run, tmp_path, sign):
    base = itpo_jax.load_controller(tiny_run, leash=0)

    class PaysForLeavingTheBase(gymnasium.Wrapper):
        def step(self, action):
            left = abs(action - base.act(self.unwrapped._get_obs())).item() > 1e-5
            s, _, *rest = super().step(action)
            return s, 10.0 + sign * left, *rest

    def make_env():
        return PaysForLeavingTheBase(gymnasium.make("Pendulum-v1", max_episode_steps=5))

    run = open_run(itpo_jax.refine(tiny_run, tmp_path, episodes=7, refits=0, make_env=make_env))
    assert (run.summary().trust["meanflow"].leash > 0) == (sign > 0)
    assert run.summary().base_returns == [50] * (2 if sign > 0 else 6)


@pytest.mark.parametrize("best", [0, 1, 2])
def test_the_best_round_is_kept_whole(tiny_run, pendulum_log, tmp_path, best):
    # Rounds of 3, 4 and 4 episodes, of which the base policy plays the first two.
    pay = iter([1, 1, *(9 if index == best else 2 for index in [0, *[1] * 4, *[2] * 4])])

    class Scripted(gymnasium.Wrapper):
        def step(self, action):
            s, _, terminated, truncated, info = super().step(action)
            return s, float(next(pay) if truncated else 0), terminated, truncated, info

    def make_env():
        return Scripted(gymnasium.make("Pendulum-v1", max_episode_steps=5))

    first = itpo_jax.load_dataset(pendulum_log)
    itpo_jax.refine(tiny_run, tmp_path, episodes=11, refits=2, first=first, make_env=make_env)
    run, source = open_run(tmp_path), open_run(tmp_path / f"rounds/{best}" if best else tiny_run)
    assert (run.fingerprint, run.lineage.real_steps) == (source.fingerprint, 55)
    stages = ["rebrac", "ensemble", "value", "meanflow", "judge", "reward"]
    new, old = run.digests(stages), open_run(tiny_run).digests(stages)
    assert [new[name] == old[name] for name in stages] == [True, *[not best] * 5]
    assert "a mean of 9.0" in run.summary().trust["meanflow"].describe()
    assert control_settings(run, {}).radius > 0


@pytest.mark.parametrize(
    ("adapts", "reason", "choose", "stays"),
    [
        (True, Reason.TOO_UNCERTAIN, True, True),
        (True, Reason.TOO_UNCERTAIN, False, True),
        (True, Reason.NO_GAIN, True, False),
        (False, Reason.TOO_UNCERTAIN, False, False),
    ],
)
def test_an_unsure_safety_check_does_not_take_away_a_controller_that_adapts(
    tiny_run, pendulum_log, tmp_path, monkeypatch, recwarn, adapts, reason, choose, stays
):
    parent = open_run(shutil.copytree(tiny_run, tmp_path / "parent"))
    summary = parent.summary()
    trust = {
        name: dataclasses.replace(each, leash=each.radius * adapts)
        for name, each in summary.trust.items()
    }
    dataclasses.replace(summary, trust=trust).write(parent.path / "summary.json")
    training = importlib.import_module("itpo_jax.training.train")
    monkeypatch.setattr(
        training, "check_in_model", lambda *_: SafetyCheck(radius=0.1, reason=reason)
    )
    given = {"first": itpo_jax.load_dataset(pendulum_log), "max_episode_steps": 5}
    run = open_run(itpo_jax.refine(parent.path, tmp_path / "b", episodes=1, choose=choose, **given))
    assert (run.digests(["value"]) == parent.digests(["value"])) == stays
    assert (run.summary().trust["meanflow"].leash > 0) == stays
    assert any("cannot confirm" in str(each.message) for each in recwarn) == stays
    assert run.lineage.real_steps == 5


@pytest.mark.parametrize("choose", [True, False])
def test_a_refused_fine_tuned_policy_is_played_only_where_real_episodes_choose(
    tiny_run, pendulum_log, tmp_path, monkeypatch, choose
):
    parent = open_run(shutil.copytree(tiny_run, tmp_path / "parent"))
    summary, play, played = parent.summary(), refining.play_into, []
    trust = {
        name: dataclasses.replace(each, leash=each.radius, refused=Reason.POOR_START)
        for name, each in summary.trust.items()
    }
    dataclasses.replace(summary, trust=trust).write(parent.path / "summary.json")

    def watched(log, run, control, *rest):
        played.append((control.radius / trust["meanflow"].radius, control.planning.warm_start))
        play(log, run, control, *rest)

    monkeypatch.setattr(refining, "play_into", watched)
    given = {"first": itpo_jax.load_dataset(pendulum_log), "max_episode_steps": 5, "choose": choose}
    monkeypatch.setattr(refining.candidates, "is_enough", lambda played: True)
    new = itpo_jax.refine(parent.path, tmp_path / "b", episodes=3, refits=int(not choose), **given)
    assert played[2] == (pytest.approx(0.5 if choose else 1, abs=0.01), choose)
    if choose:
        assert control_settings(open_run(new), {}).planning.warm_start


def test_one_adapted_episode_leaves_the_check_and_training_again_keeps_the_returns(
    tiny_run, pendulum_log, tmp_path
):
    run = open_run(itpo_jax.refine(tiny_run, tmp_path, episodes=3, refits=0, max_episode_steps=5))
    before = run.summary()
    assert (before.trust, len(before.base_returns)) == (open_run(tiny_run).summary().trust, 2)
    assert itpo_jax.load_controller(tmp_path)._programs.base_limit == 5
    itpo_jax.train(itpo_jax.load_dataset(pendulum_log, env="Pendulum-v1"), tmp_path, **TINY)
    assert run.summary().base_returns == before.base_returns


def test_the_flags_for_columns_describe_both_logs(tmp_path):
    log = {"time": heater()["time"], "T1": heater()["obs_0"], "T2": heater()["obs_1"]}
    log["Q"] = heater()["action"]
    csv(tmp_path / "a.csv", {name: x[:300] for name, x in log.items()})
    csv(tmp_path / "b.csv", {name: x[300:] for name, x in reversed(log.items())})
    (tmp_path / "warm.py").write_text("def f(s, a):\n    return -abs(s.sum(1) - 80)\n")
    reading = ["--columns.observations=T?", "--columns.actions=Q", f"--reward={tmp_path}/warm.py:f"]
    tiny = ["--preset=smoke", "--steps=4", "--sampler=meanflow", f"--run_dir={tmp_path}/a"]
    assert train.main([f"--dataset={tmp_path}/a.csv", *reading, *tiny]) == 0
    words = flags(tmp_path / "a", tmp_path / "b", tmp_path / "a.csv", *reading)
    assert refine.main([*words, f"--dataset={tmp_path}/b.csv"]) == 0
    (added,) = rows.since_first(open_run(tmp_path / "b"))
    np.testing.assert_array_equal(added.observations[:, 0], np.float32(log["T1"][300:-1]))


def test_of_an_episode_that_has_grown_only_the_rest_is_new():
    log = {name.replace("obs_", "obs/"): x for name, x in heater().items()}
    first, grown, last = (
        itpo_jax.load_dataset({k: x[:n] for k, x in log.items()}) for n in (9, 20, 30)
    )
    rest = rows.unseen(grown, [first])
    np.testing.assert_array_equal(rest.observations, grown.observations[8:])
    np.testing.assert_array_equal(rows.unseen(last, [first, rest]).rewards, last.rewards[19:])


def test_a_refit_trains_longer_on_more_rows_unless_the_user_chose_the_steps(refined):
    small = settings_for(
        "small", DatasetFacts(task="Pendulum-v1", rows=10_000), changes={"reward.steps": 7}
    )
    run = open_run(refined)
    lineage = dataclasses.replace(run.lineage, real_steps=4_000)
    run = dataclasses.replace(run, preset="small", settings=small, lineage=lineage)
    longer = refit._longer(run, 8_000, 16_000)
    assert longer["ensemble.steps"] == 4_800
    assert not {"reward.steps", "rebrac.steps"} & longer.keys()


def test_a_users_own_loop_gives_a_log_to_refit_on_with_no_simulator(pendulum_log, tmp_path, capsys):
    data = itpo_jax.load_dataset(pendulum_log)
    old = itpo_jax.train(data, tmp_path / "a", preset="smoke", steps=4, samplers="meanflow")
    controller = itpo_jax.load_controller(old, log=tmp_path / "log")
    env = gymnasium.make("Pendulum-v1", max_episode_steps=15)

    def play(seed):
        s, ended = env.reset(seed=seed)[0], False
        while not ended:
            s, reward, terminated, ended, _ = env.step(controller.act(s))
            controller.observe(s, reward, terminated, ended)

    def refit(run, into):
        return refine.main(flags(run, tmp_path / into, pendulum_log, f"--dataset={tmp_path}/log"))

    play(0), play(1)
    assert refit(old, "b") == 0
    assert open_run(tmp_path / "b").lineage.real_steps == 30
    assert refit(tmp_path / "b", "c") == 2
    assert "has met every episode" in capsys.readouterr().err
    play(2)
    assert refit(tmp_path / "b", "c") == 0
    lineage = open_run(tmp_path / "c").lineage
    assert (lineage.parent, lineage.real_episodes, lineage.real_steps) == ("b", 3, 45)
    assert refine.main(flags(old, tmp_path / "d", pendulum_log)) == 2
    assert "no simulator" in capsys.readouterr().err


def test_what_is_missing_or_wrong_is_named_before_any_episode(
    tiny_run, refined, pendulum_log, tmp_path, capsys
):
    with np.load(pendulum_log) as log:
        np.savez(other := tmp_path / "other.npz", **{**log, "rewards": log["rewards"] + 1})
    shutil.copytree(refined, lacking := tmp_path / "lacking")
    next(lacking.glob("episodes-played/*.npz")).unlink()
    into = tmp_path / "into"
    cases = {
        "needs the run's first log again. Name swing.npz": flags(tiny_run, into, "")[:2],
        "its fingerprint is": flags(tiny_run, into, other),
        "stays as it is": flags(tiny_run, tiny_run, pendulum_log),
        "Choose another --into": flags(tiny_run, tmp_path, pendulum_log),
        "episodes must be at least 1": flags(tiny_run, into, pendulum_log, "--episodes=0"),
        "with 60 real steps, and holds 50": flags(lacking, into, pendulum_log),
    }
    for message, words in cases.items():
        assert refine.main(words) == 2
        assert message in capsys.readouterr().err
    assert not into.exists()
