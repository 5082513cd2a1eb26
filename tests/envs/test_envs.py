import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import itpo_jax
from itpo_jax.envs.bodies import BODIES
from itpo_jax.envs.mazes import MAZES
from itpo_jax.envs.tasks import known_task


def replay(env, rows, index):
    """Steps from a logged row. Locomotion observations leave out x, which nothing depends on."""
    env.reset(seed=0)
    state = rows["observations"][index]
    state = np.append(np.zeros(env.model.nq + env.model.nv - len(state)), state)
    env.set_state(state[: env.model.nq], state[env.model.nq :])
    return env.step(rows["actions"][index])


@pytest.mark.parametrize("kind", ["medium", "medium-replay"])
@pytest.mark.parametrize("body", BODIES)
def test_steps_reproduce_real_d4rl_rows(sample, body, kind):
    rows = dict(np.load(sample(f"{body}-{kind}-v2")))
    env = itpo_jax.make_env(f"{body}-{kind}").unwrapped
    whole = (np.abs(rows["observations"][:, -env.model.nv :]) < 10).all(1) | (body == "halfcheetah")
    errors = []
    for index in np.flatnonzero(whole & ~rows["terminals"])[::10]:
        observation, reward, fell, _, _ = replay(env, rows, index)
        assert not fell
        errors.append(
            (
                np.abs(observation - rows["next_observations"][index]).max(),
                abs(reward - rows["rewards"][index]),
            )
        )
    assert len(errors) > 300
    assert (np.mean(errors, 0) < 1e-4).all()

    for index in np.flatnonzero(whole & rows["terminals"]):
        _, reward, fell, _, _ = replay(env, rows, index)
        assert fell
        assert reward == pytest.approx(rows["rewards"][index], abs=1e-3)  # the bonus is still paid


def test_antmaze_reproduces_real_rows_and_their_goal(sample):
    rows = dict(np.load(sample("antmaze-umaze-v0")))
    env = itpo_jax.make_env("antmaze-umaze").unwrapped
    errors = [
        np.abs(replay(env, rows, index)[0] - rows["next_observations"][index]).max()
        for index in range(0, len(rows["rewards"]), 12)
    ]
    assert np.median(errors) < 1e-3

    rewarded = rows["next_observations"][rows["rewards"] == 1, :2]
    goals = []
    for seed in range(2000):
        env.reset(seed=seed)
        goals.append(env.goal)
    nearest = np.linalg.norm(rewarded[:, None] - np.array(goals), axis=2).min(1)
    assert len(rewarded) > 50
    assert nearest.max() <= 0.5
    np.testing.assert_allclose(np.mean(goals, 0), [0.75, 8.75], atol=0.03)


@pytest.mark.parametrize(
    ("name", "cell", "limit"),
    [("umaze", (0, 8), 700), ("medium-play", (20, 20), 1000), ("large-diverse", (32, 24), 1000)],
)
def test_antmaze_pays_and_ends_at_its_seeded_goal_only(name, cell, limit):
    env = itpo_jax.make_env(f"antmaze-{name}")
    ant = env.unwrapped
    start, _ = env.reset(seed=3)
    goal = ant.goal
    assert env.spec.max_episode_steps == limit
    assert ((goal >= cell) & (goal <= np.add(cell, 1.5))).all()
    env.reset(seed=4)
    assert (ant.goal != goal).all()
    np.testing.assert_array_equal(env.reset(seed=3)[0], start)
    np.testing.assert_array_equal(ant.goal, goal)

    on_its_back = np.r_[0, 0, 0.26, 0, 1, 0, 0, start[7:15]]
    ant.set_state(on_its_back, np.zeros(14))
    assert env.step(np.zeros(8))[1:3] == (0.0, False)
    ant.set_state(np.r_[goal - 0.2, on_its_back[2:]], np.zeros(14))
    assert env.step(np.zeros(8))[1:] == (1.0, True, False, {"success": True})
    assert known_task(f"antmaze-{name}").healthy_range() is None


def test_maze_walls_stop_the_ant():
    ant = itpo_jax.make_env("antmaze-umaze").unwrapped
    for direction, passes in [((0, 1), False), ((1, 0), True)]:
        state, _ = ant.reset(seed=0)
        ant.set_state(state[:15], np.r_[10.0 * np.array(direction), np.zeros(12)])
        farthest = max(ant.step(np.zeros(8))[0][:2] @ direction for _ in range(10))
        assert (farthest > 2) == passes


@pytest.mark.filterwarnings("ignore:.*Box observation space")
@pytest.mark.parametrize("spec", [*BODIES.values(), *MAZES.values()], ids=lambda s: s.env_id)
def test_gymnasium_accepts_the_environment(spec):
    check_env(gymnasium.make(spec.env_id).unwrapped, skip_render_check=True)


def test_walker_has_d4rls_feet_and_cheetah_its_torso():
    walker = itpo_jax.make_env("walker2d-medium-v2").unwrapped.model
    assert [walker.geom(f).friction[0] for f in ("foot_geom", "foot_left_geom")] == [0.9, 1.9]
    assert walker.body("foot").mass[0] == pytest.approx(2.940531, abs=1e-6)
    torso = itpo_jax.make_env("halfcheetah-medium").unwrapped.model.body("torso")
    assert torso.mass[0] == pytest.approx(6.360313, abs=1e-6)
    np.testing.assert_allclose(sorted(torso.inertia), [0.017618, 0.883565, 0.894454], atol=1e-6)


def test_an_upright_hopper_with_a_wild_joint_is_terminal():
    low, high = known_task("hopper-medium").healthy_range()
    upright = np.r_[1.25, np.zeros(10)]
    assert ((low < upright) & (upright < high)).all()
    upright[3] = -150
    assert not ((low < upright) & (upright < high)).all()


def test_a_public_hopper_policy_earns_its_known_return(real_data):
    weights = dict(np.load(real_data / "policies" / "sb3_tqc_Hopper-v3.npz"))

    def layer(name, x):
        (kernel,) = (value for key, value in weights.items() if key.endswith(f"{name}.weight"))
        (bias,) = (value for key, value in weights.items() if key.endswith(f"{name}.bias"))
        return kernel @ x + bias

    env, returns = itpo_jax.make_env("hopper-expert"), []
    for seed in range(3):
        (observation, _), total, ended = env.reset(seed=seed), 0.0, False
        while not ended:
            hidden = layer("latent_pi.2", layer("latent_pi.0", observation).clip(0)).clip(0)
            observation, reward, fell, cut, _ = env.step(np.tanh(layer("mu", hidden)))
            total, ended = total + reward, fell or cut
        returns.append(total)
    np.testing.assert_allclose(returns, 3754, atol=40)


def test_scores_use_d4rls_reference_returns():
    assert known_task("hopper-medium").scores([-20.272305, 3234.3]) == pytest.approx([0, 100])
    assert known_task("antmaze-large-play-v2").scores([1.0]) == [100]
    assert known_task("Hopper-v5").scores([1000.0]) is None
