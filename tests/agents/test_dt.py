"""Decision Transformer against numbers worked out by hand, and through the commands."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import itpo_jax
from itpo_jax.__main__ import main
from itpo_jax.agents import dt
from itpo_jax.core.sequences import windows
from itpo_jax.store.metrics import read_metrics
from tests.agents.by_hand import KEY
from tests.core.test_sequences import ROWS

CONFIG = dt.DtConfig(width=4, depth=1, context=3, dropout=0.0, longest=8)


def first_weights(rows=ROWS):
    agent, rows = dt.agent(CONFIG, 1, 1.0), dt.SPEC.prepare(CONFIG, rows)
    return rows, agent.weights(jax.jit(agent.learner.init)(KEY, rows))


def zeroed(weights):
    params = jax.tree.map(jnp.zeros_like, weights.actor.params)
    return weights.replace(actor=weights.actor.replace(params=params))


def test_the_loss_covers_every_real_step_and_no_padding():
    rows, weights = first_weights()
    batch = windows(rows, jnp.array([0, 3]), 3)
    _, found = jax.jit(dt.loss, static_argnums=0)(CONFIG, zeroed(weights), batch, KEY)
    assert found["actor_loss"] == pytest.approx((1 + 4 + 16) / 3)
    # The rewards 1, 2 and 8, against the log's mean of 10.5 and variance of 117.25.
    assert found["reward_loss"] == pytest.approx((9.5**2 + 8.5**2 + 2.5**2) / 3 / 117.25, rel=1e-4)


def test_the_default_target_is_the_best_episode_that_is_no_stub():
    assert first_weights()[1].actor.target == 48
    returns, ages = jnp.array([-9.0, -6, -4, -3, -1, -1]), jnp.array([0, 1, 2, 3, 4, 0])
    assert dt._best_return(returns, ages) == -9


def test_an_action_reads_its_own_return_and_state_and_nothing_later():
    _, weights = first_weights()
    window = dt.Window(
        jnp.array([3.0, 2, 1]), ROWS.observations[:3], ROWS.actions[:3], jnp.arange(3)
    )

    def second_action(returns, states, actions):
        own = window.replace(returns=returns, states=states, actions=actions)
        return dt.predict(CONFIG, weights, own)[1, 0]

    slopes = jax.jit(jax.grad(second_action, (0, 1, 2)))(
        window.returns, window.states, window.actions
    )
    assert [(np.ravel(x) != 0).tolist() for x in slopes] == [[1, 1, 0], [1, 1, 0], [1, 0, 0]]


def test_acting_keeps_the_last_steps_and_lowers_the_return_by_each_reward():
    policy = dt.recurrent(CONFIG, zeroed(first_weights()[1]), 1, 100.0)  # it expects 10.5 a step
    memory, step = policy.init(), jax.jit(policy.step)
    for s in range(5):
        memory, _ = step(memory, jnp.float32([s]))
    assert memory[0].returns.tolist() == [79, 68.5, 58]
    assert memory[0].times.tolist() == memory[0].states[:, 0].tolist() == [2, 3, 4]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::itpo_jax.ItpoWarning")
def test_it_trains_alone_and_plays_the_same_everywhere(pendulum_log, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    grid = ["--env=Pendulum-v1", f"--dataset={pendulum_log}", "--agent=dt", "--preset=smoke"]
    grid += ["--evaluations=2", "--evaluation_episodes=1", "--episodes=1", "--max_episode_steps=9"]
    assert main(["sweep", *grid, "--out=out"]) == 0
    (run,), (result,) = tmp_path.glob("out/runs/*"), tmp_path.glob("out/results/*/*")
    assert [each.parent.name for each in run.glob("*/checkpoints")] == ["dt"]
    result, env = json.loads(result.read_text()), itpo_jax.make_env("Pendulum-v1")

    def played(controller, seed, steps):
        s, total = env.reset(seed=seed)[0], 0
        for _ in range(steps):
            s, reward, *_ = env.step(controller.act(s))
            total += reward
        return total

    exported = itpo_jax.load_exported(itpo_jax.export(run, "dt.npz"))
    for side in ("base", "adapted"):
        assert result[side]["returns"] == pytest.approx([played(exported, 0, 9)], rel=1e-4)
        exported.reset()
    curve = {x["step"]: x["evaluation_return"] for x in read_metrics(run / "dt") if len(x) > 3}
    assert list(curve) == [50, 100]
    last = played(itpo_jax.load_controller(run), 2_100_000_000, 200)
    assert curve[100] == pytest.approx(last, rel=1e-2)
    assert result["training"]["best"]["mean_return"] == max(curve.values())
    assert main(["report", "out"]) == 0
    assert (tmp_path / "out/report/training.pdf").exists()
    for words, message in [
        (["eval", "--planner=itpo"], "no planner can adapt"),
        (["eval", "--eta=1"], "dt does not take --eta"),
        (["eval", "--imagined"], "never adapted"),
        (["refine", "--episodes=2", "--into=better"], "never adapted"),
    ]:
        assert main([*words, f"--run_dir={run}"]) == 2
        assert message in capsys.readouterr().err
