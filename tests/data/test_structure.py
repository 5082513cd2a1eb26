"""Exogenous columns and history: how they are found, and that a controller keeps the log's."""

import numpy as np
import pytest

import itpo_jax
from itpo_jax.control.bound import bind
from itpo_jax.control.defaults import control_settings
from itpo_jax.core.structure import Structure
from itpo_jax.evaluation.episodes import play
from itpo_jax.run.record import open_run
from itpo_jax.run.weights import agent_weights
from tests.conftest import TINY

pytestmark = [
    pytest.mark.usefixtures("no_learning"),
    pytest.mark.filterwarnings("ignore::itpo_jax.ItpoWarning"),
]


def test_a_logs_states_by_hand():
    structure = Structure(present=2, actions=1, exogenous=(1,), history=2)
    present = np.float32([[1, 7], [3, 7], [6, 8], [10, 8], [0, 9], [5, 9]])
    ends = np.array([0, 0, 0, 1, 0, 1], bool)
    states = structure.of_log(present, np.float32([[0.1], [0.2], [0.3], [0.4], [0.5], [0]]), ends)
    expected = [
        [1, 7, 0, 0, 0, 0],
        [3, 7, 2, 0.1, 0, 0],
        [6, 8, 3, 0.2, 2, 0.1],
        [10, 8, 4, 0.3, 3, 0.2],
        [0, 9, 0, 0, 0, 0],
        [5, 9, 5, 0.5, 0, 0],
    ]
    np.testing.assert_allclose(states, expected)
    drawn = structure.complete(states[1], np.float32([0.2]), np.float32([6, 99, 99, 99, 99, 99]))
    np.testing.assert_allclose(drawn, [6, 7, 3, 0.2, 2, 0.1])


def plant_log(delay=0, seed=0):
    """A lag under P control, with a set point, a measured disturbance and three awkward sensors."""
    rng, episodes = np.random.default_rng(seed), []
    for _ in range(40):
        y, wind, goal, queue, rows = 0.0, rng.normal(), 0.0, [0.0] * delay, []
        for step in range(100):
            goal = rng.uniform(-1, 1) if step % 50 == 0 else goal
            queue.append(u := np.clip(0.5 * (goal - y) + rng.normal(0, 0.3), -1, 1))
            rows.append([y, goal, wind, round(2 * y), y > 0.5, y + rng.normal(0, 0.5), u])
            y += 0.1 * (queue.pop(0) - 0.5 * y + 0.1 * wind)
            wind = 0.97 * wind + 0.25 * rng.normal()
        *columns, actions = np.array(rows, np.float32).T
        names = ("y", "goal", "wind", "coarse", "switch", "noisy")
        observations = dict(zip(names, columns, strict=True))
        episodes.append({"observations": observations, "actions": actions, "rewards": -columns[0]})
    return episodes


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("delay", "history"), [(0, 0), (4, 4)])
def test_only_the_set_point_and_the_disturbance_are_exogenous(delay, history, seed):
    data = itpo_jax.load_dataset(plant_log(delay, seed))
    assert data.spaces.exogenous == (1, 2)
    assert "not predicted: goal, wind" in data.summary()
    assert data.spaces.history == history
    assert not any("delay" in finding for finding in data.findings)


@pytest.mark.parametrize(("given", "found"), [("go*", (1,)), (["noisy", 0], (0, 5)), ([], ())])
def test_declared_columns_take_the_place_of_those_found(given, found):
    data = itpo_jax.load_dataset(plant_log(), columns={"exogenous": given})
    assert data.spaces.exogenous == found


@pytest.mark.parametrize(("given", "message"), [("gaol", "one of: y, goal"), ("*", "Not every")])
def test_a_wrong_declaration_is_refused(given, message):
    with pytest.raises(itpo_jax.ItpoError, match=message):
        itpo_jax.load_dataset(plant_log(), columns={"exogenous": given})


@pytest.fixture(scope="module")
def heater(tmp_path_factory):
    data = itpo_jax.load_dataset("itpo/Heater-v0")
    assert (data.spaces.exogenous, data.spaces.history) == ((1,), 8)
    return data, open_run(itpo_jax.train(data, tmp_path_factory.mktemp("heater") / "run", **TINY))


def test_act_keeps_the_history_of_what_was_really_applied(heater, tmp_path):
    data, run = heater
    expected = run.spaces.from_unit(run.agent.policy(agent_weights(run), data.states[:170]))
    file = itpo_jax.export(run.path, tmp_path / "c.npz", leash=1, act_first=True)
    for controller in (itpo_jax.load_controller(run.path, leash=0), itpo_jax.load_exported(file)):
        for row, ends in enumerate(data.episode_ends()[:170]):
            controller.act(data.observations[row])
            np.testing.assert_allclose(controller.info.base_action, expected[row], atol=2e-5)
            controller.observe(
                data.next_observations[row], 0, False, ends, action=data.actions[row]
            )
    blank = run.agent.policy(agent_weights(run), run.spaces.state(data.observations[169]))
    assert abs(run.spaces.from_unit(blank) - expected[169]) > 1e-3


def test_the_evaluator_keeps_the_same_history_as_a_controller(heater):
    _, run = heater
    env, controller, total = run.task.make(), itpo_jax.load_controller(run.path, leash=0), 0.0
    observation, _ = env.reset(seed=4)
    for _ in range(150):
        observation, reward, *_ = env.step(controller.act(observation))
        total += reward
    planner = bind(run, control_settings(run, {})).base
    ((_, episode, _),) = play([planner], run.task.make, run.spaces, [[4]], 1)
    assert episode.total_reward == pytest.approx(total, rel=1e-6)


def test_a_new_set_point_is_no_surprise_and_no_reason_to_fall_back(heater):
    controller = itpo_jax.load_controller(heater[1].path, leash=1)

    def second_step(observation):
        controller.reset()
        controller.act([45, 50])
        controller.act(observation)
        return controller.info

    usual, far = second_step([45, 50]), second_step([45, 500])
    assert (far.fell_back, far.surprise) == (0, usual.surprise)
    assert second_step([500, 50]).fell_back == 1
