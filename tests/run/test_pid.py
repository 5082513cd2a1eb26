"""A PID as the base policy: by hand, against a plain loop, and through a run."""

import gymnasium
import numpy as np
import pytest

import itpo_jax
from itpo_jax import PID, ItpoError
from itpo_jax.commands import itpo_eval, train
from itpo_jax.envs.spaces import Spaces
from itpo_jax.run import pid
from itpo_jax.run.record import open_run
from itpo_jax.training.matching import as_trained

pytestmark = pytest.mark.filterwarnings("ignore::itpo_jax.ItpoWarning")
SPACES = Spaces((("level", 1), ("wanted", 1)), (0.0,), (10.0,))
TEXT = "kp=1.5,ki=0.4,kd=0.3,measured=2,target=0.5,bias=0.1"


def actions(controller, observations):
    policy = pid.as_policy(controller.loops(SPACES))
    state, found = np.zeros(policy.state_size), []
    for s in np.float32(observations):
        found.append(float(policy.apply(policy.params, s, state)[0]))
        state = policy.advance(state, s, found[-1])
    return found


def test_three_steps_by_hand():
    controller = PID(2, 0.5, 1, measured="level", setpoint="wanted", bias=3, dt=2)
    # 3 + 2·1; then 3 + 2·0.5 + 0.5·2 - 0.25; then a step of the set point gives no derivative.
    assert actions(controller, [[1, 2], [1.5, 2], [1.5, 3]]) == [5, 4.75, 7.5]


def test_after_a_long_saturation_it_lets_go_at_once():
    found = actions(PID(1, 1, target=5, high=8), [[0, 0]] * 50 + [[7, 0]])
    assert found[-2:] == [8, 6]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("kp=1,measured=lvl", "level, wanted"),
        ("kp=1,setpoint=0.9", "give `target`"),
        ("ki=1", "needs its kp"),
        ("kp=x", "must be a number"),
        ("kp=nan", "finite"),
        ("kp=0", "not 0"),
        ("kp=1,kq=2", "no 'kq'"),
        ("kp=1;kp=2", "has 1 actions"),
    ],
)
def test_a_pid_that_does_not_fit_is_refused(text, message):
    with pytest.raises(ItpoError, match=message):
        PID.parse(text).loops(SPACES)


def plainly(speeds):
    integral, last = 0.0, speeds[0]
    for speed in speeds:
        yield np.clip(0.1 + 1.5 * (0.5 - speed) + integral - 0.3 * (speed - last), -2, 2)
        integral, last = np.clip(integral + 0.4 * (0.5 - speed), -2.1, 1.9), speed


def test_a_run_from_the_command_line_keeps_the_integral(pendulum_log, tmp_path, capsys):
    flags = [f"--dataset={pendulum_log}", "--env=Pendulum-v1", "--preset=smoke", "--steps=4"]
    assert train.main([*flags, "--sampler=meanflow", f"--pid={TEXT}", f"--run_dir={tmp_path}"]) == 0
    improved = itpo_jax.improved_policy(tmp_path)
    assert f"Improved gains: kp={improved.kp:.4g}" in capsys.readouterr().out
    assert improved.kp != 1.5 == pytest.approx(improved.kp, rel=0.3)

    data = as_trained(
        itpo_jax.load_dataset(pendulum_log, env="Pendulum-v1"), run := open_run(tmp_path)
    )
    in_training = [run.agent.policy(run.agent.weights(None), s)[0] for s in data.states[50:60]]
    np.testing.assert_allclose(
        2 * np.array(in_training), [*plainly(data.states[50:60, 2])], atol=1e-5
    )

    controller, env = itpo_jax.load_controller(tmp_path, leash=0), gymnasium.make("Pendulum-v1")
    for seed in (1, 0):
        (s, _), rows, total = env.reset(seed=seed), [], 0.0
        controller.reset()
        for _ in range(20):
            rows.append((s[2], *(a := controller.act(s))))
            s, reward, *_ = env.step(a)
            total += reward
        speeds, found = np.transpose(rows)
        np.testing.assert_allclose(found, [*plainly(speeds)], atol=1e-5)
    assert (
        itpo_eval.main(
            [
                f"--run_dir={tmp_path}",
                "--episodes=1",
                "--max_episode_steps=20",
                "--policy_only",
                "--leash=0.1",
            ]
        )
        == 0
    )
    printed = capsys.readouterr().out
    assert f"{total:.2f}" in printed
    assert f"controller's mean return: {data.episode_returns.mean():,.2f}, over 6" in printed
    with pytest.raises(ItpoError, match="not the policy"):
        itpo_jax.load_controller(tmp_path, policy=PID(1))
