"""Finds each plant's best known controller, and writes the reference returns of its score.

python -m experiments.measurements.best_known [TASK ...]

That controller is a network trained through the plant's true equations. It sees only what any
controller does: its last observations and actions.
"""

import sys
from pathlib import Path

import jax

from experiments.measurements import study
from experiments.measurements.study import Row
from itpo_jax.data.generate.plants import Behaviour, learn, logger, pid, play_many
from itpo_jax.envs import plant_table
from itpo_jax.envs.plants import PLANTS
from itpo_jax.envs.plants.plant import PlantState

_UPDATES, _EPISODES = 1000, 1000


def measure(task: str) -> Row:
    plant = PLANTS[task]

    def mean_return(behaviour: Behaviour, noise: float = 0.0) -> float:
        played = jax.jit(lambda: play_many(plant, behaviour, noise, jax.random.key(2), _EPISODES))()
        return float(played.rewards.sum(1).mean())

    def uniform(state: PlantState, past: jax.Array) -> jax.Array:
        key = jax.random.fold_in(jax.random.key(state.step), past[0, 0].view("uint32"))
        return jax.random.uniform(key, state.integral.shape, minval=-1)

    return {
        "task": task,
        "random": mean_return(uniform),
        "log": mean_return(logger(plant), plant.action_noise),
        "pid": mean_return(pid(plant)),
        "best": mean_return(learn(plant, jax.random.key(0), _UPDATES, remembers=True)),
    } | study.provenance()


if __name__ == "__main__":
    for name in sys.argv[1:] or PLANTS:
        print(row := measure(name), flush=True)
        study.update("best_known", [row])
    lines = (
        f"{x['task']},{PLANTS[x['task']].steps},{x['random']},{x['best']}\n"
        for x in study.read("best_known")
    )
    Path(str(plant_table.FILE)).write_text("".join(["task,steps,random,best\n", *lines]))
