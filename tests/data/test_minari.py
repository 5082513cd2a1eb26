import json
import shutil
import sys
import warnings

import gymnasium
import minari
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict
from minari.data_collector import EpisodeBuffer

import itpo_jax
from itpo_jax import ItpoError, ItpoWarning, load_dataset
from itpo_jax.commands import collect, itpo_eval, train

pytestmark = pytest.mark.usefixtures("no_learning")
LINE = Box(-np.inf, np.inf, (1,), np.float64)


class Goal(gymnasium.Env):
    """Pays 1 at each step from the third on, and lists its keys in unsorted order."""

    observation_space = Dict([("z", LINE), ("goal", Box(-9, 9, (2,), np.float64))])
    action_space = Box(np.float32([0, -1]), np.float32([1, 3]))

    def __init__(self, maze="open"):
        self.steps = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return {"z": np.zeros(1), "goal": np.array([7.0, 8.0])}, {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.steps += 1
        there = self.steps >= 3
        observation = {"z": np.full(1, float(self.steps)), "goal": np.array([7.0, 8.0])}
        return observation, float(there), False, False, {"success": there}


gymnasium.register("Goal-v0", f"{__name__}:Goal", max_episode_steps=6)


def episode(steps, start, **more):
    return EpisodeBuffer(
        observations={
            "z": start + np.arange(steps + 1.0)[:, None],
            "goal": np.tile([7.0, 8], (steps + 1, 1)),
            **more,
        },
        actions=np.full((steps, 2), 0.5, np.float32),
        rewards=np.ones(steps),
        terminations=np.arange(steps) == 0 if steps == 1 else np.zeros(steps, bool),
        truncations=np.arange(steps) == 2,
    )


def write(episodes=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        episodes = episodes or [episode(1, 0), episode(3, 10)]
        minari.create_dataset_from_buffers("mine/goal-v0", episodes, **options)
    return "mine/goal-v0"


def edit_metadata(folder, **changes):
    path = folder / "data" / "metadata.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def test_each_final_observation_is_a_successor(minari_root):
    data = load_dataset(write(env="Goal-v0"))
    assert data.observations.tolist() == [[7, 8, z] for z in (0, 10, 11, 12)]
    assert data.next_observations[:, 2].tolist() == [1, 11, 12, 13]
    assert data.has_next.all()
    assert data.terminals.tolist() == [True, False, False, False]
    assert data.spaces.flatten(Goal().step(np.float32([0, 0]))[0]).tolist() == [7, 8, 1]
    assert len(load_dataset(minari_root / "mine/goal-v0")) == 4


def test_an_image_is_refused_by_name(minari_root):
    space = Dict({**Goal.observation_space, "camera": Box(0, 255, (4, 4, 3), np.uint8)})
    episodes = [episode(1, 0, camera=np.zeros((2, 4, 4, 3), np.uint8))]
    name = write(episodes, observation_space=space, action_space=Goal.action_space)
    with pytest.raises(ItpoError, match="'camera' is an image"):
        load_dataset(name)


def test_an_unsupported_version_and_an_old_id_get_remedies(minari_root):
    name = write(env="Goal-v0")
    edit_metadata(minari_root / name, minari_version="0.3.1")
    with pytest.raises(ItpoError, match=rf"Minari 0\.3\.1.*Minari {minari.__version__}.*Upgrade"):
        load_dataset(name)
    with pytest.raises(ItpoError, match="D4RL/door/human-v2"):
        load_dataset("door-human-v1")
    with pytest.raises(ItpoError, match=r"fetched unasked.*Did you mean 'mine/goal-v0'"):
        load_dataset("mine/gaol-v0")


def test_a_published_dataset_is_not_downloaded_when_offline(minari_root, monkeypatch):
    monkeypatch.setattr(minari, "download_dataset", pytest.fail)
    with pytest.raises(ItpoError, match="ITPO_OFFLINE"):
        load_dataset("D4RL/door/human-v2")


def test_a_damaged_dataset_is_named(minari_root):
    name = write(env="Goal-v0")
    (minari_root / name / "data" / "main_data.hdf5").write_bytes(b"half")
    with pytest.raises(ItpoError, match="damaged"):
        load_dataset(name)


def test_evaluation_uses_the_datasets_own_spec_and_borrows_no_scores(minari_root, tmp_path, capsys):
    name = write(
        env=gymnasium.make("Goal-v0", maze="left"), eval_env=gymnasium.make("Goal-v0", maze="right")
    )
    with pytest.warns(ItpoWarning, match="they differ in maze"):
        data = load_dataset(name)
    run = itpo_jax.train(data, tmp_path / "run", preset="smoke", steps=4, samplers=["meanflow"])
    assert (
        itpo_eval.main(
            [f"--run_dir={run}", "--episodes=2", "--leash=1", "--H=1", f"--out={tmp_path}/out.json"]
        )
        == 0
    )
    result = json.loads((tmp_path / "out.json").read_text())
    assert result["source"] == "minari"
    assert result["environment"]["kwargs"] == {"maze": "right"}
    assert result["adapted"]["scores"] is None
    assert result["adapted"]["returns"] == [4, 4]
    assert result["adapted"]["successes"] == [True, True]
    assert "success" in capsys.readouterr().out


@pytest.mark.slow
def test_the_real_door_dataset_trains_and_is_evaluated(
    real_data, minari_root, tmp_path, monkeypatch
):
    shutil.copytree(real_data / "minari", minari_root)
    data = load_dataset("D4RL/door/human-v2")
    assert (len(data), len(data.episode_returns)) == (6729, 25)
    run, out = f"--run_dir={tmp_path}/run", tmp_path / "out.json"
    assert (
        train.main(["--env=D4RL/door/human-v2", "--preset=smoke", "--sampler=meanflow", run]) == 0
    )
    assert itpo_eval.main([run, "--episodes=2", "--max_episode_steps=10", f"--out={out}"]) == 0
    result = json.loads(out.read_text())
    assert result["environment"]["id"] == "AdroitHandDoor-v1"
    expected = 100 * (result["base"]["returns"][0] + 45.80706) / (2940.57837 + 45.80706)
    assert result["base"]["scores"][0] == pytest.approx(expected)

    for module in [name for name in sys.modules if name.startswith("gymnasium_robotics")]:
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ItpoError, match="`robotics` extra"):
        itpo_jax.make_env("D4RL/door/human-v2")


def test_the_collector_writes_a_dataset_that_minari_loads(minari_root, tmp_path, capsys):
    flags = ["--env=Goal-v0", "--steps=100", "--random_steps=40", f"--run_dir={tmp_path}/sac"]
    assert collect.main([*flags, "--dataset_id=mine/sac-v0"]) == 0
    dataset = minari.load_dataset("mine/sac-v0")
    assert (dataset.total_steps, dataset.total_episodes) == (100, 17)
    assert dataset[0].observations["z"][:, 0].tolist() == list(range(7))
    assert dataset[0].truncations.tolist() == [False] * 5 + [True]
    assert all(Goal.action_space.contains(action) for action in dataset[15].actions)
    assert dataset.recover_environment().spec.id == "Goal-v0"
    assert len(load_dataset("mine/sac-v0")) == 100
    assert collect.main([*flags, "--dataset_id=mine/sac-v0"]) == 2
    assert "already exists" in capsys.readouterr().err


def test_unmet_requirements_bring_a_warning(minari_root):
    name = write(env="Goal-v0")
    edit_metadata(minari_root / name, requirements=["numpy>=1", "mujoco==3.2.3", "absent-x"])
    with pytest.warns(ItpoWarning, match=r"asks for mujoco==3.2.3, but .*; absent-x, which is not"):
        load_dataset(name)


def test_a_dataset_in_arrow_names_its_extra(minari_root, monkeypatch):
    name = write(env="Goal-v0")
    edit_metadata(minari_root / name, data_format="arrow")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    monkeypatch.delitem(sys.modules, "minari.dataset._storages.arrow_storage", raising=False)
    with pytest.raises(ItpoError, match=r"`arrow` extra\.$"):
        load_dataset(name)


def test_an_environment_that_cannot_be_built_is_named_before_training(
    minari_root, tmp_path, monkeypatch, capsys
):
    name = write(env="Goal-v0")

    def broken(self, maze="open"):
        raise AssertionError

    monkeypatch.setattr(Goal, "__init__", broken)
    flags = [f"--env={name}", "--preset=smoke", "--steps=2", "--sampler=meanflow"]
    assert train.main([*flags, f"--run_dir={tmp_path}/run"]) == 0
    printed = capsys.readouterr().err
    assert printed.index("Goal-v0 failed as it was built") < printed.index("rebrac:")
    assert itpo_eval.main([f"--run_dir={tmp_path}/run"]) == 2
    assert "fits the installed MuJoCo" in capsys.readouterr().err
