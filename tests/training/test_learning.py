"""Each system learns the slider from aimless pushes. Cloning earns about -50, and the best -2."""

import dataclasses

import jax
import numpy as np
import pytest

import itpo_jax
from itpo_jax.planning import PLANNERS
from itpo_jax.planning.planner import Problem
from itpo_jax.run.record import open_run, start_or_resume
from itpo_jax.run.weights import agent_weights
from itpo_jax.training.options import Options, new_run
from itpo_jax.training.train import train_stages
from tests.slider import SETTINGS, advance, aimless_log, real_return

pytestmark = pytest.mark.slow
GOOD = -8


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return aimless_log(tmp_path_factory.mktemp("slider"))


@pytest.fixture(scope="module")
def run(data, tmp_path_factory):
    longer = {"trajectory.steps": 500, "mbop.steps": 1500, "dmpc.steps": 1500}
    longer |= {"tt.steps": 1000, "tt.discount": 0.7, "tt.bins": 16}
    longer |= {"diffuser.steps": 1000, "diffuser.discount": 0.7}
    return itpo_jax.train(
        data,
        tmp_path_factory.mktemp("run"),
        preset="smoke",
        agent="bc",
        samplers=["gaussian", "trajectory"],
        planners=["mbop", "dmpc", "tt", "diffuser"],
        settings=SETTINGS | longer | {"dmpc.discount": 0.7, "dmpc.horizon": 2},
    )


@pytest.mark.parametrize(
    "settings",
    [
        {"sampler": "gaussian"},
        {"sampler": "trajectory", "H": 10},
        {"planner": "mbop", "spread": 0.3},
        {"planner": "dmpc", "action_steps": 8, "state_steps": 2},
        {"planner": "tt"},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:The safety check did not")
def test_a_controller_learns(run, settings):
    assert real_return(itpo_jax.load_controller(run, **settings)) > GOOD


@pytest.mark.filterwarnings("ignore:The safety check did not")
def test_the_update_through_the_trajectory_model_gains_with_no_fine_tuning(run):
    cold = {"sampler": "trajectory", "warm_start": False, "decay": 0, "anchor": 0}
    still, moving = (itpo_jax.load_controller(run, eta=eta, **cold) for eta in (0, 0.05))
    assert real_return(still) < -40
    assert real_return(moving) > -20


@pytest.mark.filterwarnings("ignore:The safety check did not")
def test_diffuser_clones_the_log_until_its_value_guides_it(run):
    one_plan = {"planner": "diffuser", "M": 1, "guide_steps": 2, "unguided": 1}
    aimless, guided = (itpo_jax.load_controller(run, guidance=x, **one_plan) for x in (0, 3))
    assert real_return(aimless) < -40
    assert real_return(guided) > -20


@dataclasses.dataclass
class Playing:
    init: object
    step: object

    def reset(self, seed):
        self.state = self.init(jax.random.key(seed))

    def act(self, s):
        self.state, action, *_ = self.step(self.state, s)
        return np.asarray(action)


def trained(data, donor, home, agent, **changes):
    settings = {"ensemble.steps": 500, "discount": 0.9, f"{agent}.steps": 1500}
    settings |= {f"{agent}.{name}": value for name, value in changes.items()}
    run = new_run(data, home, Options(preset="smoke", agent=agent, settings=settings))
    start_or_resume(run)
    train_stages([run], data, ["ensemble", agent], [open_run(donor)])
    return run.agent, agent_weights(run)


def policy_return(agent, weights):
    return real_return(
        Playing(lambda key: (), jax.jit(lambda _, s: ((), agent.policy(weights, s))))
    )


@pytest.mark.parametrize(
    ("agent", "changes"),
    [
        ("mopo", {"real_share": 0.0}),  # so that it learns from the model alone
        ("morel", {"real_share": 0.0, "threshold": 1.0}),
        ("fql", {"alpha": 0.03}),
    ],
)
def test_an_agent_learns(data, run, tmp_path, agent, changes):
    assert policy_return(*trained(data, run, tmp_path, agent, **changes)) > GOOD


def test_decision_transformer_earns_what_it_is_asked_for(tmp_path):
    """Each logged episode holds one push, so only the return that is asked for tells them apart."""
    rng, episodes = np.random.default_rng(0), []
    for push in np.linspace(0.25, 0.6, 100):
        xs, rewards = [rng.uniform(-0.3, 0.3)], []
        for _ in range(50):
            x, reward = advance(xs[-1], push)
            xs, rewards = [*xs, x], [*rewards, reward]
        s = np.stack([xs, np.full(51, 20)], 1)
        episodes.append({"observations": s, "actions": np.full((50, 1), push), "rewards": rewards})
    data = itpo_jax.load_dataset(episodes, env="Slider-v0", columns={"exogenous": []})
    run = itpo_jax.train(data, tmp_path, preset="smoke", agent="dt", steps=1500)
    assert real_return(itpo_jax.load_controller(run)) > GOOD
    for target in (-30, -60):
        controller = itpo_jax.load_controller(run, target_return=target)
        assert real_return(controller) == pytest.approx(target, abs=8)


def test_tdmpc2_learns_and_its_planner_needs_no_policy(data, run, tmp_path):
    agent, weights = trained(data, run, tmp_path, "tdmpc2", latent=16, encoder_width=32)
    assert policy_return(agent, weights) > GOOD
    idle = agent.latent(weights)._replace(policy=lambda z: 0 * z[:1])
    model = itpo_jax.Model(policy=None, dynamics=None, reward=None, value=None, discount=0.9)
    problem = Problem(model=model, params=(), action_size=1, cost_unit=1, latent=idle)
    spec = PLANNERS["tdmpc2"]
    planner = spec.build(dataclasses.replace(spec.settings, M=64, E=3), problem)
    assert real_return(Playing(planner.init, jax.jit(planner.step))) > GOOD
