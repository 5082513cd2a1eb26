"""Which part misleads the gradient? A diagnostic that uses the simulator, as users cannot.

Each action is moved a fixed distance up the gradient of r(s, a) + γ Q(s', π(s')), with r and s'
from the learned models, then from the simulator. Harm that remains in the second is the critic's.

python -m experiments.measurements.blame runs/suite/*-seed0
"""

import sys
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from itpo_jax.control.model import load_trained, model_of
from itpo_jax.control.settings import control_settings
from itpo_jax.store.run import open_run

NUDGE, PROBE, EPISODES = 0.2, 0.05, 3


def main(run_dir: Path) -> None:
    run = open_run(run_dir)
    trained = jax.device_put(load_trained(run, "meanflow"))
    model, size = (
        model_of(run, control_settings(run, {"sampler": "meanflow"}), trained),
        run.spaces.action_size,
    )
    env: Any = run.task.make()
    probe: Any = run.task.make().unwrapped
    offsets = PROBE * np.vstack([np.eye(size), -np.eye(size)])

    def ahead(s: jax.Array) -> jax.Array:
        return model.discount * model.value(s, model.policy(trained.agent.actor, s))

    policy, values = (
        jax.jit(lambda s: model.policy(trained.agent.actor, s)),
        jax.jit(jax.vmap(ahead)),
    )
    learned = jax.jit(
        jax.grad(lambda a, s: model.reward(s, a) + ahead(model.dynamics(s, a, jnp.zeros_like(s))))
    )

    def simulated(a: np.ndarray, s: np.ndarray) -> np.ndarray:
        outcomes = []
        for offset in offsets:
            probe.set_state(env.unwrapped.data.qpos, env.unwrapped.data.qvel)
            outcomes.append(probe.step(a + offset)[:2])
        states, rewards = map(np.array, zip(*outcomes, strict=True))
        up, down = (rewards + np.asarray(values(states))).reshape(2, -1)
        return np.asarray(up - down)

    def score(direction: Any) -> str:
        returns = [0.0] * EPISODES
        for seed in range(EPISODES):
            (s, _), ended = env.reset(seed=seed), False
            while not ended:
                a = np.asarray(policy(s))
                if direction:
                    slope = np.asarray(direction(a, s))
                    a = a + NUDGE * slope / (np.sqrt(np.square(slope).mean()) + 1e-12)
                s, reward, fell, cut, _ = env.step(a)
                returns[seed], ended = returns[seed] + reward, fell or cut
        return f"{np.mean(run.task.scores(returns) or returns):.0f}"

    print("|", " | ".join([run_dir.name, *map(score, (None, learned, simulated))]), "|", flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        main(Path(name))
