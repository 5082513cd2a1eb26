"""Users' own policies, from Python and from files."""

import dataclasses
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import safetensors.numpy

import itpo_jax
from itpo_jax import ItpoError, Policy
from itpo_jax.agents import own
from itpo_jax.commands import itpo_eval, train
from itpo_jax.control.defaults import control_settings
from itpo_jax.control.model import WithCritic
from itpo_jax.core.types import Batch
from itpo_jax.data.actors import read_arrays
from itpo_jax.envs.spaces import Spaces
from itpo_jax.evaluation.results import Result
from itpo_jax.run import policies
from itpo_jax.run.record import open_run
from itpo_jax.run.stages import wanted_stages
from itpo_jax.training.loop import make_advance
from itpo_jax.training.options import Options, new_run

QUICK = {"preset": "smoke", "steps": 4, "samplers": "meanflow"}
LINEAR = Policy(lambda w, s: jnp.tanh(w @ s), jnp.array([[1.0, 0.5, 0.1]]))


@pytest.fixture(scope="module")
def data(pendulum_log):
    return itpo_jax.load_dataset(pendulum_log, env="Pendulum-v1")


def test_policy_evaluation_finds_a_closed_form_value_off_policy():
    """s' = a, r = 10 + s, π(s) = s/2 in bounds of ±2: Q(s, a) = 10/(1-γ) + s + γ·a/(1 - γ/2)."""
    s, a = np.float32(np.random.default_rng(0).uniform(-2, 2, (2, 2000, 1)))
    rows = Batch(*map(jnp.asarray, (s, a / 2, 10 + s[:, 0], a, 0 * a, np.ones(2000, np.float32))))
    config = own.OwnConfig(
        steps=1500, width=32, depth=2, batch_size=64, polyak=0.05, critic_learning_rate=5e-3
    )
    agent = own.agent(
        config, Policy(lambda w, s: w * s, 0.5), -2 * jnp.ones(1), 2 * jnp.ones(1), 0.8
    )
    key = jax.random.key(0)
    state, _ = make_advance(agent.learner)(
        agent.learner.init(key, rows), rows, key, 0, config.steps
    )
    error = agent.values(agent.weights(state), s, a / 2) - (50 + s + 0.8 * a / 0.6)[:, 0]
    assert np.abs(error).mean() < 0.15


def test_a_given_critic_is_used_in_the_environments_units_and_none_is_trained(data, tmp_path):
    policy = dataclasses.replace(LINEAR, critic=lambda s, a: jnp.stack([s[2] + a[0], 99.0]))
    run = open_run(itpo_jax.train(data, tmp_path, policy=policy, **QUICK), policy)
    assert set(run.summary().stages) == {"reward", "ensemble", "judge", "value", "meanflow"}
    model = WithCritic.load(run, "meanflow").model(run, control_settings(run, {"update": "paper"}))
    s = jnp.array([1.0, 0, 5])
    assert model.value(s, jnp.array([0.5])) == 6  # half of the range is a torque of 1
    assert model.policy(policy.params, s).item() == pytest.approx(np.tanh(1.5) / 2)

    with pytest.raises(ItpoError, match="Pass it again"):
        itpo_jax.load_controller(tmp_path, leash=1)
    for change in (
        {"params": 2 * policy.params},
        {"apply": lambda w, s: -jnp.tanh(w @ s)},
        {"critic": None},
    ):
        with pytest.raises(ItpoError, match="not the policy that the run was trained for"):
            itpo_jax.load_controller(
                tmp_path, policy=dataclasses.replace(policy, **change), leash=1
            )


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (lambda s: s, "must be an itpo_jax.Policy"),
        (Policy(LINEAR.apply, jnp.ones((1, 4))), "failed on an observation of 3 numbers"),
        (Policy(lambda w, s: np.tanh(np.asarray(s))[:1], 1.0), "differentiable JAX code"),
        (Policy(LINEAR.apply, jnp.ones((2, 3))), r"shape \(2,\)"),
        (Policy(LINEAR.apply, jnp.ones((1, 3), int)), "float arrays"),
        (Policy(LINEAR.apply, jnp.full((1, 3), jnp.nan)), "not finite"),
    ],
)
def test_a_policy_that_cannot_be_adapted_is_refused_before_training(
    data, tmp_path, policy, message
):
    with pytest.raises(ItpoError, match=message):
        itpo_jax.train(data, tmp_path, policy=policy, **QUICK)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("steps", "fitted"), [(None, False), (0, False), (3, True)])
def test_a_critic_is_fitted_only_on_request(data, tmp_path, steps, fitted):
    settings = {} if steps is None else {"own.steps": steps}
    run = new_run(data, tmp_path, Options(preset="smoke", policy=LINEAR, settings=settings))
    assert ("own" in wanted_stages(run, ["meanflow"])) == fitted


def layers(first, last):
    arrays = {f"{first}.weight": [[1, 0, 0], [0, -1, 0]], f"{first}.bias": [0, 0]}
    arrays |= {f"{last}.weight": [[0.5, 1]], f"{last}.bias": [0.1]}
    return {name: np.float32(values) for name, values in arrays.items()}


@pytest.mark.parametrize(
    ("first", "last", "activation", "expected"),
    [
        ("actor.latent_pi.0", "actor.mu", "usual", 5 + 5 * np.tanh(0.6)),
        ("mu.0", "mu.2", "usual", 5 + 5 * np.tanh(0.6)),
        ("mlp_extractor.policy_net.0", "action_net", "usual", 0.5 * np.tanh(1) - np.tanh(2) + 0.1),
        ("mlp_extractor.policy_net.0", "action_net", "relu", 0.6),
    ],
)
def test_each_layout_by_hand(tmp_path, first, last, activation, expected):
    others = {
        "log_std": np.zeros(1),
        "critic.qf0.0.weight": np.zeros(2),
        "actor_target.mu.0.bias": np.zeros(2),
    }
    safetensors.numpy.save_file(layers(first, last) | others, tmp_path / "actor.safetensors")
    spaces = Spaces((("", 3),), (0.0,), (10.0,))
    policy = policies.imported(read_arrays(tmp_path / "actor.safetensors"), spaces, activation)
    assert policy.apply(policy.params, jnp.array([1.0, 2, 3])).item() == pytest.approx(
        expected, rel=1e-5
    )


@pytest.mark.slow
def test_the_commands_run_an_imported_actor_after_its_file_is_gone(
    pendulum_log, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    good = layers("latent_pi.0", "mu")
    flags = [
        "--env=Pendulum-v1",
        f"--dataset={pendulum_log}",
        "--preset=smoke",
        "--steps=4",
        "--sampler=meanflow",
    ]
    for arrays, message in [
        (good | {"features_extractor.cnn.0.weight": np.ones(1)}, "not a plain MLP"),
        (good | {"latent_pi.0.weight": np.ones((2, 4))}, "3 inputs are due"),
        (good | {"mu.bias": np.array([{}])}, "'mu.bias' holds pickled objects"),
    ]:
        np.savez("actor.npz", **arrays)
        assert train.main([*flags, "--policy=actor.npz"]) == 2
        assert message in capsys.readouterr().err
    Path("model.zip").touch()
    assert train.main([*flags, "--policy=model.zip"]) == 2
    assert "pickles are never opened" in capsys.readouterr().err

    np.savez("actor.npz", **good)
    assert train.main([*flags, "--policy=actor.npz"]) == 0
    (run,) = Path("runs").iterdir()
    assert not (run / "own").exists()
    assert itpo_eval.main(["--update=paper"]) == 2
    assert "has no critic. To fit one" in capsys.readouterr().err
    checks, fitting = open_run(run).summary().trust, shutil.copytree(run, "fitting")
    assert train.main([*flags, "--policy=actor.npz", "--update=paper", "--run_dir=fitting"]) == 0
    assert "stored settings" not in capsys.readouterr().err
    assert open_run(fitting).summary().trust == checks
    algorithm_1 = itpo_jax.load_controller(fitting, update="paper", eta=0.1)
    assert abs(algorithm_1.act([1, 2, 3])[0] - 2 * np.tanh(0.6)) > 1e-5
    Path("actor.npz").unlink()
    assert itpo_eval.main(["--leash=0.1", "--H=1", "--episodes=1", "--max_episode_steps=3"]) == 0
    (result,) = Path("runs").glob("*/results/*.json")
    assert Result.read(result).training.policy == open_run(result.parents[1]).policy.digest
    controller = itpo_jax.load_controller("runs/Pendulum-v1-swing-own-smoke-seed0", leash=0)
    assert controller.act([1, 2, 3])[0] == pytest.approx(2 * np.tanh(0.6), rel=1e-5)


def test_the_real_sac_halfcheetah_actor_earns_its_known_return(real_data):
    spaces = Spaces((("", 17),), (-1.0,) * 6, (1.0,) * 6)
    arrays = read_arrays(real_data / "policies" / "sb3_sac_HalfCheetah-v3.npz")
    policy = policies.imported(arrays, spaces, "usual")
    act, total = jax.jit(policy.apply), 0.0
    with itpo_jax.make_env("halfcheetah-medium") as env:
        observation, _ = env.reset(seed=0)
        for _ in range(1000):
            observation, reward, *_ = env.step(np.asarray(act(policy.params, observation)))
            total += reward
    assert total == pytest.approx(9500, abs=300)
