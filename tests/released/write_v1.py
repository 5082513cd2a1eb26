"""Wrote v1.zip. It runs only on commit e4a800f, the release of format version 1.

PYTHONPATH=CHECKOUT_OF_E4A800F python write_v1.py EMPTY_FOLDER
"""

import contextlib
import importlib
import inspect
import json
import os
import shutil
import signal
import sys
import warnings
from pathlib import Path

import gymnasium
import numpy as np

import itpo_jax

stage = importlib.import_module("itpo_jax.runs.stage")
COMMANDS = {
    name: importlib.import_module(f"experiments.{name}")
    for name in ("train", "itpo_eval", "sweep", "report", "plot", "collect", "benchmark.__main__")
}
DATA = ["--env=Pendulum-v1", "--dataset=log.npz", "--preset=smoke"]
NARROW = [f"--{name}.width=16" for name in ("reward", "diffusion", "meanflow")]
SHORT = ["--episodes=2", "--max_episode_steps=6"]
ONE = ["--steps=4", "--sampler=meanflow", *NARROW[::2]]
TRAIN = {
    "run": [*DATA, *NARROW, "--rebrac.width=16", "--steps=1500"],
    "half": [*DATA, *NARROW, "--rebrac.width=16", "--steps=20"],
    "own": [*DATA, *ONE, "--policy=actor.npz", "--own.width=8"],
    **{
        agent: [*DATA, *ONE, f"--agent={agent}", f"--{agent}.width=8"]
        for agent in ("sac_rnd", "td3_bc", "iql", "cql")
    },
}
SWEEP = [*DATA, *SHORT, "--steps=4", "--seed=1", "--leash=2", "--H=2", "--eta=0.01,0.1"]
SWEEP += ["--tune=eta", "--rebrac.width=8", *NARROW[::2], "--out=sweep"]
COLLECT = ["--env=Pendulum-v1", "--steps=400", "--random_steps=300", "--run_dir=collector"]
CONTROLLERS = [
    {},
    {"sampler": "diffusion"},
    {"leash": 0.05},
    {"leash": 2, "sampler": "diffusion", "K": 3, "ancestral": True, "per_weight": False},
    {"update": "paper", "M": 8, "eta": 0.01},
    {"planner": "grad_mpc"},
    {"planner": "mppi", "M": 32},
    {"planner": "shooting"},
]
OBSERVATIONS = [[0.6, 0.8, -1.0], [0.8, 0.6, 0.5], [-1.0, 0.0, 2.0]]


def write_log():
    rng, rows = np.random.default_rng(0), []
    with gymnasium.make("Pendulum-v1") as env:
        for step in range(2000):
            if step % 20 == 0:
                s, _ = env.reset(seed=step)
            a = rng.uniform(-2, 2, 1)
            after, reward, *_ = env.step(a)
            rows.append((s, a, reward, after, abs(after[2]) > 7.9, step % 20 == 19))
            s = after
    names = ("observations", "actions", "rewards", "next_observations", "terminals", "timeouts")
    np.savez("log.npz", **dict(zip(names, map(np.float32, zip(*rows, strict=True)), strict=True)))
    shapes = {
        "latent_pi.0.weight": (4, 3),
        "latent_pi.0.bias": 4,
        "mu.weight": (1, 4),
        "mu.bias": 1,
    }
    np.savez("actor.npz", **{name: rng.normal(0, 0.5, shape) for name, shape in shapes.items()})


def actions(run, settings):
    controller = itpo_jax.load_controller(run, **settings)
    controller.reset(seed=3)
    return [run, settings, [float(controller.act(each)[0]) for each in OBSERVATIONS]]


def stop_halfway():
    """Ctrl-C in the reward model's stage."""
    log = stage._log

    def interrupting(folder, step, metrics):
        if (folder.name, step) == ("reward", 10):
            os.kill(os.getpid(), signal.SIGINT)
        return log(folder, step, metrics)

    stage._log = interrupting
    assert COMMANDS["train"].main([*TRAIN["half"], "--run_dir=half"]) == 130
    stage._log = log


def keywords(name):
    with contextlib.suppress(ValueError):  # an exception has no signature
        return [
            [each.name, each.kind.name, each.default is each.empty]
            for each in inspect.signature(getattr(itpo_jax, name)).parameters.values()
        ]


def main():
    write_log()
    for run, flags in TRAIN.items():
        assert COMMANDS["train"].main([*flags, f"--run_dir={run}"]) == 0
    expected = [actions("run", settings) for settings in CONTROLLERS]
    expected += [actions(run, {"leash": 0.5}) for run in list(TRAIN)[1:]]
    shutil.rmtree("half")
    stop_halfway()
    evaluate = ["--run_dir=run", "--leash=0.1", *SHORT]
    assert COMMANDS["itpo_eval"].main([*evaluate, "--out=result.json", "--diagnostics=steps"]) == 0
    assert COMMANDS["sweep"].main(SWEEP) == 0
    assert COMMANDS["sweep"].main(["--env=Pendulum-v1", "--preset=smoke", "--out=sweep"]) == 2
    for failure in Path("sweep").glob("failed/*/*"):  # its traceback names this machine's paths
        failure.write_text(json.dumps(json.loads(failure.read_text()) | {"trace": "Traceback"}))
    assert COMMANDS["report"].main(["sweep", "result.json", "--out=report"]) == 0
    gains = Path("report/gains.csv").read_text()
    shutil.rmtree("report")
    assert COMMANDS["collect"].main(COLLECT) == 0
    for note in Path().rglob("commit_success.txt"):  # and so does this
        note.write_text(note.read_text().replace(f"{Path.cwd()}/", ""))
    record = {
        "commands": {"train": TRAIN, "eval": evaluate, "sweep": SWEEP, "collect": COLLECT},
        "observations": OBSERVATIONS,
        "actions": expected,
        "gains": gains,
        "flags": {name: list(module.COMMAND.flags) for name, module in COMMANDS.items()},
        "names": {name: keywords(name) for name in itpo_jax.__all__},
    }
    Path("expected.json").write_text(json.dumps(record, indent=1))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with contextlib.chdir(sys.argv[1]):
        main()
    shutil.make_archive(str(Path(__file__).with_name("v1")), "zip", sys.argv[1])
