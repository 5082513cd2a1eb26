"""An imported actor against the log that it made."""

import itertools

import numpy as np
import pytest

from itpo_jax import ItpoError, ItpoWarning, load_dataset
from itpo_jax.training.options import Options, new_run
from tests.data.logs import full, pendulum

pytestmark = pytest.mark.filterwarnings("error::itpo_jax.ItpoWarning")
RNG = np.random.default_rng(1)
LAYERS = [
    (RNG.normal(size=(outputs, inputs)) / np.sqrt(inputs), RNG.normal(0, 0.1, outputs))
    for inputs, outputs in itertools.pairwise((3, 16, 16, 1))
]
SAC = ("actor.latent_pi.0", "actor.latent_pi.2", "actor.mu")
PPO = ("mlp_extractor.policy_net.0", "mlp_extractor.policy_net.2", "action_net")
MEAN, STD = np.array([-0.5, 0, 0]), np.array([0.5, 0.6, 3.5])


def f(x, bend=lambda x: np.maximum(x, 0)):
    for weight, bias in LAYERS[:-1]:
        x = bend(x @ weight.T + bias)
    return x @ LAYERS[-1][0].T + LAYERS[-1][1]


@pytest.fixture
def miss(tmp_path):
    """Imports the actor, and gives its largest distance from `true` on its own log."""

    def do(names, true, extra=(), settings=None, data=None):
        pairs = zip(names, LAYERS, strict=True)
        arrays = {
            f"{name}.{key}": x
            for name, layer in pairs
            for key, x in zip(("weight", "bias"), layer, strict=True)
        }
        np.savez(tmp_path / "actor.npz", **arrays, **dict(extra))
        data = data or load_dataset(
            pendulum(lambda s, rng: rng.normal(true(s), 0.05)), env="Pendulum-v1"
        )
        options = Options(preset="smoke", policy=tmp_path / "actor.npz", settings=settings)
        agent = new_run(data, tmp_path / "run", options).agent
        found = data.spaces.from_unit(
            np.asarray(agent.policy(agent.weights(None), data.observations))
        )
        return np.abs(found - true(data.observations).clip(-2, 2)).max()

    return do


def test_an_actor_with_its_own_log_brings_no_warning(miss):
    assert miss(SAC, lambda s: 2 * np.tanh(f(s))) < 1e-4
    assert miss(PPO, lambda s: f(s, np.tanh)) < 1e-4


def test_a_squashed_actor_needs_its_true_bounds(miss):
    data = load_dataset(full() | {"actions": full()["actions"] / 4})
    with pytest.raises(ItpoError, match="true bounds: give --action_low and --action_high"):
        miss(SAC, lambda s: 2 * np.tanh(f(s)), data=data)


def test_normalised_observations_are_noticed_and_can_be_given(miss):
    def true(s):
        return 2 * np.tanh(f((s - MEAN) / STD))

    with pytest.warns(ItpoWarning, match="differ from the log's.*VecNormalize"):
        assert miss(SAC, true) > 0.3
    assert miss(SAC, true, {"obs_rms.mean": MEAN, "obs_rms.var": STD**2, "obs_rms.count": 9}) < 1e-4
    with pytest.raises(ItpoError, match="must each have 3 numbers"):
        miss(SAC, true, {"obs_rms.mean": MEAN})


@pytest.mark.parametrize(
    ("true", "activation", "output"),
    [(f, "relu", "clipped"), (lambda s: 2 * np.tanh(f(s, np.tanh)), "tanh", "squashed")],
)
def test_the_refusal_names_the_flags_that_fit(miss, true, activation, output):
    with pytest.raises(ItpoError, match=f"--own.activation=.*{activation} --own.output={output}"):
        miss(PPO, true)
    assert miss(PPO, true, settings={"own.activation": activation, "own.output": output}) < 1e-4


def test_gsde_clips_before_it_squashes(miss, monkeypatch):
    monkeypatch.setitem(globals(), "LAYERS", [*LAYERS[:2], (5 * LAYERS[2][0], LAYERS[2][1])])
    assert np.abs(f(full()["observations"])).max() > 2.5
    names, noise = (*SAC[:2], "actor.mu.0"), {"actor.log_std": np.zeros((16, 1))}
    assert miss(names, lambda s: 2 * np.tanh(f(s).clip(-2, 2)), noise) < 1e-4
