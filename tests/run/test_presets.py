import pytest

from itpo_jax.agents import AGENTS, rebrac
from itpo_jax.core.objective import Objective
from itpo_jax.core.recipe import DatasetFacts
from itpo_jax.run import presets


@pytest.mark.parametrize(
    ("agent", "task", "expected"),
    [
        ("sac_rnd", "antmaze-umaze", (100, 0, 0.999)),
        ("td3_bc", "antmaze-umaze", (1, -1, 0.99)),
        ("cql", "antmaze-umaze", (10, -5, 0.99)),
        ("iql", "hopper-medium", (0.5, 0, 0.99)),
        ("iql", "walker2d-medium", (1, 0, 0.99)),
    ],
)
def test_each_agent_has_its_own_rewards_and_discount(agent, task, expected):
    log = DatasetFacts(task=f"{task}-v2", antmaze="antmaze" in task, return_range=2000)
    found = presets.settings_for("paper", log, agent=agent)
    assert (found.reward_scale, found.reward_shift, found.discount) == expected


def test_the_paper_preset_has_the_published_settings():
    gym = presets.settings_for("paper", DatasetFacts(task="hopper-medium-replay-v2"))
    assert gym.stages["rebrac"] == rebrac.RebracConfig(actor_penalty=0.05, critic_penalty=0.5)
    assert (
        gym.stages["rebrac"].steps,
        gym.stages["rebrac"].batch_size,
        gym.stages["rebrac"].standardize,
    ) == (10**6, 1024, False)
    model = gym.stages["diffusion"]
    assert (model.steps, model.width, model.batch_size, model.T, model.ema) == (
        200_000,
        512,
        2048,
        200,
        0.999,
    )
    assert (model.predicts, model.target, model.noise_schedule) == ("next", "noise", "linear")
    maze = presets.settings_for("paper", DatasetFacts(task="antmaze-large-play-v2", antmaze=True))
    assert (maze.discount, maze.reward_scale, maze.stages["rebrac"].batch_size) == (0.999, 100, 256)
    assert (maze.stages["rebrac"].critic_learning_rate, maze.stages["rebrac"].actor_penalty) == (
        5e-5,
        0.002,
    )


@pytest.mark.parametrize(
    ("rows", "agent", "ensemble"), [(10**6, 200_000, 50_000), (60_000, 30_000, 18_000)]
)
def test_mid_trains_for_longer_than_small_where_the_log_is_large_enough(rows, agent, ensemble):
    stages = presets.settings_for("mid", DatasetFacts(rows=rows)).stages
    names = "rebrac", "ensemble", "judge", "value", "meanflow"
    assert [stages[name].steps for name in names] == [agent, ensemble, ensemble, 8_000, 10_000]
    assert (stages["rebrac"].width, stages["meanflow"].predicts) == (128, "residual")


@pytest.mark.parametrize("agent", AGENTS)
def test_every_agent_has_a_mid_form(agent):
    mid, small = (
        presets.settings_for(x, DatasetFacts(rows=10**6), agent=agent) for x in ("mid", "small")
    )
    assert mid.stages[agent].steps >= 5 * small.stages[agent].steps


@pytest.mark.parametrize(
    ("preset", "rows", "columns", "widths"),
    [
        ("small", 10_000, 12, {64}),
        ("small", 10_000, 13, {128}),
        ("small", 100_000, 4, {128}),
        ("paper", 10_000, 4, {256}),
    ],
)
def test_only_a_short_log_of_a_small_plant_gets_narrow_networks(preset, rows, columns, widths):
    stages = presets.settings_for(preset, DatasetFacts(rows=rows, columns=columns)).stages
    assert {stages[x].width for x in ("rebrac", "ensemble", "judge", "value")} == widths


@pytest.mark.parametrize(("sparse", "expected"), [(False, (64, 20, 0.17)), (True, (128, 10, 0.33))])
def test_a_new_reward_keeps_a_small_plants_sizes_and_drops_a_sparse_ones(sparse, expected):
    before = presets.settings_for("small", DatasetFacts(rows=10_000, columns=4, sparse=sparse))
    objective = Objective(reward=lambda s, a, next_s, goal: -s[0])
    value = presets.with_objective_settings(before, "small", [], objective).stages["value"]
    assert (value.width, value.H, value.policy_share) == expected
    assert (value.sparse, value.fall_cost) == (False, 6)


def test_small_iql_keeps_its_published_temperature_in_a_maze():
    def found(**facts):
        settings = presets.settings_for("small", DatasetFacts(rows=10**6, **facts), agent="iql")
        return settings.stages["iql"].beta, settings.stages["iql"].steps, settings.discount

    assert found(antmaze=True) == (10, 200_000, 0.995)
    assert found() == (0.3, 20_000, 0.99)
