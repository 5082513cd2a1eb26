"""A toy task with a delayed reward, whose best return is known, and a log of it."""

import gymnasium
import numpy as np

import itpo_jax

SETTINGS = {
    **{"ensemble.steps": 500, "judge.steps": 500, "value.steps": 250, "discount": 0.9},
    **{"value.policy_learning_rate": 1e-2, "value.penalty": 0.05, "value.anchor": 0.02},
    "value.changes": 0.5,
}


def advance(x, push):
    return 0.8 * x + 0.2 * push, -((4 * x - 1) ** 2)


class Slider(gymnasium.Env):
    """It is best to push 0.25. Pushing nothing earns -1 a step. Its volts never change."""

    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (2,))
    action_space = gymnasium.spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.uniform(-0.3, 0.3)
        return np.float32([self.x, 20]), {}

    def step(self, action):
        self.x, reward = advance(self.x, action[0])
        return np.float32([self.x, 20]), reward, False, False, {}


gymnasium.register("Slider-v0", Slider, max_episode_steps=50)


def aimless_log(home):
    """A table of uniform pushes, with no simulator."""
    rng, lines = np.random.default_rng(0), []
    for episode in range(100):
        x = rng.uniform(-0.3, 0.3)
        for push in rng.uniform(-1, 1, 51):
            after, reward = advance(x, push)
            lines.append(f"{episode},{x},20,{push},{reward},0")
            x = after
    (home / "log.csv").write_text("\n".join(["episode,place,volts,action,reward,terminal", *lines]))
    columns = {"observations": ["place", "volts"]}
    return itpo_jax.load_dataset(home / "log.csv", columns=columns, action_bounds=(-1, 1))


def trained_run(home):
    options = {"preset": "smoke", "agent": "bc", "samplers": "meanflow", "settings": SETTINGS}
    return itpo_jax.train(aimless_log(home), home / "run", **options)


def real_return(controller):
    env, total = gymnasium.make("Slider-v0"), 0.0
    for seed in range(10):
        s, _ = env.reset(seed=seed)
        controller.reset(seed)
        for _ in range(50):
            s, reward, *_ = env.step(controller.act(s))
            total += reward / 10
    return total
