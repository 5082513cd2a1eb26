"""Wrote v1_extended.zip. It runs only on commit ba6cd64, which extended format version 1.

PYTHONPATH=CHECKOUT_OF_BA6CD64 python write_v1_extended.py EMPTY_FOLDER
"""

import contextlib
import importlib
import inspect
import json
import shutil
import sys
import warnings
from pathlib import Path

import gymnasium
import numpy as np

import itpo_jax

NAMES = ("train", "itpo_eval", "sweep", "report", "plot", "collect", "refine", "export", "inspect")
COMMANDS = {
    name: importlib.import_module(f"experiments.{name}")
    for name in (*NAMES, "selftest", "demo", "benchmark.__main__")
}
STAGES = ("rebrac", "reward", "survival", "ensemble", "judge", "value", "diffusion", "meanflow")
TINY = ["--preset=smoke", *(f"--{name}.width=8" for name in STAGES)]
TRAIN = {
    "run": ["--env=Pendulum-v1", "--dataset=log.npz", *TINY, "--steps=300"],
    "named": ["--dataset=cart.csv", *TINY, "--steps=100", "--sampler=meanflow"],
    "own": [
        *("--env=Pendulum-v1", "--dataset=log.npz", *TINY[:1], *TINY[2:], "--own.width=8"),
        *("--steps=20", "--sampler=meanflow", "--policy=actor.npz"),
    ],
}
SHORT = ["--episodes=2", "--max_episode_steps=6"]
REFINE = ["--run_dir=run", "--into=refined", "--first_dataset=log.npz", "--episodes=4"]
REFINE += ["--refits=1", "--max_episode_steps=10"]
SWEEP = ["--env=Pendulum-v1", "--dataset=log.npz", *TINY, *SHORT, "--steps=4", "--seed=1"]
SWEEP += ["--update=guarded,paper", "--M=2", "--out=sweep"]
CONTROLLERS = [
    ("run", {}),
    ("run", {"verdict": False}),
    ("run", {"leash": 0.3, "sampler": "diffusion", "K": 3}),
    ("run", {"leash": 0.3, "act_first": True}),
    ("run", {"update": "paper", "sampler": "diffusion", "M": 8, "eta": 0.01}),
    ("run", {"planner": "shooting"}),
    ("named", {}),
    ("named", {"leash": 0.3}),
    ("own", {"leash": 0.3}),
    ("refined", {}),
    ("refined", {"leash": 0.3}),
]
EXPORTS = {"in_order.npz": {"leash": 0.3}, "act_first.npz": {"leash": 0.3, "act_first": True}}
OBSERVATIONS = [[0.6, 0.8, -1.0], [0.8, 0.6, 0.5], [-1.0, 0.0, 2.0]]


def write_logs():
    rng, rows = np.random.default_rng(0), []
    with gymnasium.make("Pendulum-v1") as env:
        for step in range(1200):
            if step % 20 == 0:
                s, _ = env.reset(seed=step)
            a = rng.uniform(-2, 2, 1)
            after, reward, *_ = env.step(a)
            rows.append((s, a, reward, after, abs(after[2]) > 7.9, step % 20 == 19))
            s = after
    names = ("observations", "actions", "rewards", "next_observations", "terminals", "timeouts")
    np.savez("log.npz", **dict(zip(names, map(np.float32, zip(*rows, strict=True)), strict=True)))
    shapes = {"latent_pi.0.weight": (4, 3), "latent_pi.0.bias": 4, "mu.weight": (1, 4)}
    shapes["mu.bias"] = 1
    np.savez("actor.npz", **{name: rng.normal(0, 0.5, shape) for name, shape in shapes.items()})
    # Neither the observations nor the actions are in alphabetical order.
    lines = ["obs_x,obs_y,obs_speed,action_throttle,action_brake,reward,episode"]
    for step in range(600):
        if step % 30 == 0:
            x, y, speed = rng.uniform(-1.5, 1.5, 3)
        throttle, brake = rng.uniform(0, 1), rng.uniform(0, 3)
        cells = x, y, speed, throttle, brake, -abs(x)
        lines.append(",".join([*(f"{cell:.4f}" for cell in cells), str(step // 30)]))
        x, y, speed = x + 0.05 * speed, 0.95 * y, speed + 0.3 * throttle - 0.1 * brake
    Path("cart.csv").write_text("\n".join(lines) + "\n")


def actions(controller):
    controller.reset(seed=3)
    found = []
    for each in OBSERVATIONS:
        found.append(controller.act(each).tolist())
        assert controller.info is not None  # which waits for an update under way
    return found


def log_episodes():
    """Two whole episodes, and a part of one."""
    controller = itpo_jax.load_controller("run", leash=0.3, log="episodes", base_returns=[-30] * 3)
    with gymnasium.make("Pendulum-v1", max_episode_steps=5) as env:
        for seed, steps in enumerate([5, 5, 3]):
            s, _ = env.reset(seed=seed)
            controller.reset(seed)
            for _ in range(steps):
                s, reward, terminated, truncated, _ = env.step(controller.act(s))
                controller.observe(s, reward, terminated, truncated)
    controller.reset()
    data = itpo_jax.load_dataset("episodes", env="Pendulum-v1")
    return {name: getattr(data, name).tolist() for name in ("observations", "actions", "rewards")}


def keywords(name):
    with contextlib.suppress(ValueError):  # an exception has no signature
        return [
            [each.name, each.kind.name, each.default is each.empty]
            for each in inspect.signature(getattr(itpo_jax, name)).parameters.values()
        ]


def main():
    write_logs()
    for run, flags in TRAIN.items():
        assert COMMANDS["train"].main([*flags, f"--run_dir={run}"]) == 0
    assert COMMANDS["refine"].main(REFINE) == 0
    for name, settings in EXPORTS.items():
        itpo_jax.export("run", name, **settings)
    evaluate = ["--run_dir=run", "--leash=0.3", *SHORT]
    assert COMMANDS["itpo_eval"].main([*evaluate, "--out=result.json"]) == 0
    assert COMMANDS["sweep"].main(SWEEP) == 0
    assert COMMANDS["report"].main(["sweep", "result.json", "--out=report"]) == 0
    for large in [*Path("report").glob("*.png"), Path("report/report.html")]:
        large.unlink()
    record = {
        "commands": {"train": TRAIN, "eval": evaluate, "refine": REFINE, "sweep": SWEEP},
        "observations": OBSERVATIONS,
        "actions": [
            [run, settings, actions(itpo_jax.load_controller(run, **settings))]
            for run, settings in CONTROLLERS
        ],
        "exports": {name: actions(itpo_jax.load_exported(name)) for name in EXPORTS},
        "episodes": log_episodes(),
        "flags": {name: list(module.COMMAND.flags) for name, module in COMMANDS.items()},
        "names": {name: keywords(name) for name in itpo_jax.__all__},
    }
    for note in Path().rglob("commit_success.txt"):  # it names this machine's paths
        note.write_text(note.read_text().replace(f"{Path.cwd()}/", ""))
    Path("expected.json").write_text(json.dumps(record))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with contextlib.chdir(sys.argv[1]):
        main()
    shutil.make_archive(str(Path(__file__).with_name("v1_extended")), "zip", sys.argv[1])
