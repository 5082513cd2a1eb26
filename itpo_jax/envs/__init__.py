"""Holds the tasks and their simulators. Importing this registers ours with Gymnasium."""

import gymnasium

from itpo_jax.envs.bodies import BODIES
from itpo_jax.envs.mazes import MAZES
from itpo_jax.envs.plant_table import STEPS


def _register() -> None:
    for name, body in BODIES.items():
        gymnasium.register(
            body.env_id,
            "itpo_jax.envs.locomotion:Locomotion",
            max_episode_steps=1000,
            kwargs={"body": name},
        )
    for name, maze in MAZES.items():
        gymnasium.register(
            maze.env_id,
            "itpo_jax.envs.antmaze:AntMaze",
            max_episode_steps=maze.step_limit,
            kwargs={"maze": name},
        )
    gymnasium.register(
        "itpo/AntHeading-v0", "itpo_jax.envs.antmaze:AntHeading", max_episode_steps=1000
    )
    for name, steps in STEPS.items():
        entry = "itpo_jax.envs.plants.env:PlantEnv"
        gymnasium.register(name, entry, max_episode_steps=steps, kwargs={"name": name})
    gymnasium.register("itpo/DMSD-v0", "itpo_jax.envs.neorl2:Dmsd", max_episode_steps=100)
    gymnasium.register(
        "itpo/SafetyHalfCheetah-v0",
        "itpo_jax.envs.neorl2:safety_half_cheetah",
        max_episode_steps=1000,
    )


_register()
