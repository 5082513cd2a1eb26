"""The manual's code, as a reader would run it."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import itpo_jax
from itpo_jax.__main__ import main
from itpo_jax.run.record import open_run
from tests.commands.test_install import OFFLINE, PIP
from tests.conftest import ROOT

pytestmark = [
    pytest.mark.filterwarnings("ignore::itpo_jax.ItpoWarning"),
    pytest.mark.usefixtures("no_learning"),
]


def blocks(page, language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", (ROOT / "docs" / page).read_text())


def itpo(command, *more):
    assert main([*command.split()[1:], *more]) == 0


def replayed(controller, env, seed):
    """The return of an episode, played apart from the page's own loop."""
    (observation, _), rewards = env.reset(seed=seed), []
    controller.reset(seed=seed)
    for _ in range(env.spec.max_episode_steps):
        observation, reward, terminated, *_ = env.step(controller.act(observation))
        rewards.append(reward)
        if terminated:
            break
    return sum(rewards)


def run(page):
    names = {"__name__": __name__}
    exec("\n".join(blocks(page, "python")), names)
    return names


@pytest.fixture(autouse=True)
def _at_home(pendulum_log, tmp_path, monkeypatch):
    shutil.copy(pendulum_log, tmp_path / "log.npz")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("itpo_jax.training.train.default_preset", lambda: "smoke")


def test_the_readmes_example(monkeypatch):
    monkeypatch.setattr("itpo_jax.data.generate.generated.ROWS", 400)
    names = run("../README.md")
    again = itpo_jax.load_controller("runs/hopper")
    assert names["total"] == pytest.approx(replayed(again, names["env"], 0))


def test_the_tutorial(capsys):
    names = run("tutorial.md")
    assert len(names["data"]) == 50 * 200
    again = itpo_jax.load_controller("runs/pendulum")
    assert names["total"] == pytest.approx(replayed(again, names["env"], 100))
    itpo(*blocks("tutorial.md", "sh"), "--episodes=2")
    assert "Gain in return" in capsys.readouterr().out


@pytest.mark.slow
def test_the_real_robots_page(real_data, capsys):
    Path("pendubot").symlink_to(real_data / "logs" / "pendubot")
    names = run("robot.md")
    assert (names["data"].rows_read, len(names["data"].episode_returns)) == (38_564, 14)
    by_position = itpo_jax.load_controller("runs/pendubot").act(np.zeros(4))
    np.testing.assert_array_equal(names["torque"], by_position)
    assert set(open_run("runs/pendubot").summary().errors) == {"1", "5", "10", "20"}
    Path("task.py").write_text(blocks("robot.md", "python")[0].split("data =")[0])
    check, estimate = blocks("robot.md", "sh")
    itpo(check)
    itpo(estimate, "--max_episode_steps=50")
    assert "Imagined gain in return" in capsys.readouterr().out


def test_the_pure_core():
    assert (run("usage.md")["action"] < 0).all()


def test_a_policy_of_ones_own():
    names, upright = run("policies.md"), np.float32([1, 0, 0])
    trained = np.asarray(names["actor"].apply(names["params"], upright))
    np.testing.assert_allclose(names["action"], trained, atol=1e-6)
    adapting = itpo_jax.load_controller("runs/mine", policy=names["policy"], leash=np.inf)
    assert adapting.act(upright) != pytest.approx(trained, abs=1e-4)


@pytest.mark.slow
def test_an_installed_package_adds_one_of_each():
    Path("source/my_methods").mkdir(parents=True)
    Path("source/my_methods/__init__.py").touch()
    for code in (*blocks("extending.md", "toml"), *blocks("extending.md", "python")):
        Path("source", code.split()[1]).write_text(code)
    subprocess.run([*PIP, "install", *OFFLINE, "--target", "site", "./source"], check=True)
    arrays = {name: x.tolist() for name, x in np.load("log.npz").items()}
    Path("log.json").write_text(json.dumps(arrays))
    environment = os.environ | {"PYTHONPATH": f"{Path('site').resolve()}{os.pathsep}{ROOT}"}

    def python(*words):
        return subprocess.check_output([sys.executable, *words], env=environment, text=True)

    (commands,) = blocks("extending.md", "sh")
    for command in commands.splitlines():
        printed = python("-m", "itpo_jax", *command.split()[1:])
    assert "2 trials are done" in printed
    result = json.loads(Path("offset.json").read_text())
    assert {"reach": 0.3, "jitter": 0.2}.items() <= result["settings"].items()
    trained = result["training"]["settings"]
    assert (trained["sarsa.cloning"], trained["regression.width"]) == (2, 16)
    assert result["adapted"]["returns"] != result["base"]["returns"]
    theirs_first = (
        "import my_methods.offset, my_methods.sarsa;"
        "from itpo_jax.control.settings import CONTROL; print('reach' in CONTROL)"
    )
    assert python("-W", "error", "-c", theirs_first) == "True\n"
    with pytest.raises(itpo_jax.ItpoError, match="Install the package that adds it"):
        open_run(*Path().glob("runs/*sarsa*"))


def test_the_pages_on_deploying_and_refining(tiny_run):
    shutil.copytree(tiny_run, "runs/mine")
    itpo(blocks("deploy.md", "sh")[0])
    assert run("deploy.md")["controller"].info.base_action.shape == (1,)
    itpo(*(block for block in blocks("refine.md", "sh") if "logs/robot" in block))
    assert open_run("runs/better").lineage.real_steps == 400


@pytest.mark.slow
def test_the_page_on_objectives(tiny_run):
    shutil.copytree(tiny_run, "runs/mine")
    names = run("objectives.md")
    assert abs(names["action"][0]) <= 1.5
    Path("spin.py").write_text(blocks("objectives.md", "python")[0].split("run_dir =")[0])
    again, play = blocks("objectives.md", "sh")[0].splitlines()
    itpo(again)
    itpo(play, "--episodes=1", "--max_episode_steps=5", "--out=spin.json")
    result = json.loads(Path("spin.json").read_text())
    env, earned, broken = itpo_jax.make_env("Pendulum-v1"), 0, 0
    (s, _), base = env.reset(seed=0), itpo_jax.load_controller("runs/mine", leash=0)
    for _ in range(5):
        s = env.step(base.act(s))[0]
        earned, broken = earned - (s[2] - 2) ** 2, broken + (s[2] < -1)
    assert result["base"]["returns"] == pytest.approx([earned], rel=1e-4)
    assert result["base"]["broken"] == [broken]


@pytest.mark.slow
@pytest.mark.usefixtures("real_learning")
def test_from_a_pids_log_to_a_c_program_that_beats_it():
    run("native.md")
    (train, export), build = (x.splitlines() for x in blocks("native.md", "sh"))
    Path("main.c").write_text(blocks("native.md", "c")[0])
    steps = ["--ensemble.steps=600", "--judge.steps=600", "--value.steps=400"]
    itpo(train, "--preset=smoke", "--value.policy_learning_rate=0.01", *steps)
    costs = []
    for flags in (["--leash=0"], []):
        itpo(export, *flags)
        script = " && ".join(build).replace("-O3", "-O0")
        costs.append(float(subprocess.check_output(script, shell=True).split()[-1]))
    assert costs[1] < 0.8 * costs[0]
