"""Trackers, and video of the same run."""

import os
import struct
import sys
from unittest import mock

import imageio.v3 as iio
import numpy as np
import pytest
from tensorboardX.proto.event_pb2 import Event

import itpo_jax
from itpo_jax.commands import itpo_eval
from itpo_jax.store.metrics import read_metrics

DRAWN = """
import gymnasium, numpy as np
from gymnasium.envs.classic_control import PendulumEnv

class Drawn(PendulumEnv):
    def render(self):
        return np.full((40, 40, 3), int(127 + 63 * self.last_u) if self.last_u else 0, np.uint8)

class Blind(PendulumEnv):
    def render(self):
        raise RuntimeError("no display")

for kind in (Drawn, Blind):
    gymnasium.register(f"{kind.__name__}-v0", kind, max_episode_steps=6)
"""


@pytest.fixture(scope="module")
def logged(pendulum_log, tmp_path_factory):
    """A run that logged to TensorBoard, and to a mock of W&B."""
    home, wandb = tmp_path_factory.mktemp("extras"), mock.Mock()
    (home / "drawn.py").write_text(DRAWN)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "wandb", wandb)
        patch.syspath_prepend(home)
        patch.setenv("PYTHONPATH", str(home), prepend=os.pathsep)
        data = itpo_jax.load_dataset(pendulum_log, env="drawn:Drawn-v0")
        options = {"preset": "smoke", "steps": 4, "samplers": "meanflow"}
        yield itpo_jax.train(data, home / "run", log=["tensorboard", "wandb"], **options), wandb


def test_both_trackers_get_the_rows_of_the_runs_own_log(logged):
    run, wandb = logged
    expected = [(row["step"], row["held_out_rmse"]) for row in read_metrics(run / "reward")]
    assert len(expected) == 4
    (file,) = (run / "tensorboard").iterdir()
    rest, board = file.read_bytes(), []
    while rest:  # a record is its length, a checksum, the event, and another checksum
        (size,) = struct.unpack("<Q", rest[:8])
        event, rest = Event.FromString(rest[12 : 12 + size]), rest[16 + size :]
        board += [
            (event.step, x.simple_value)
            for x in event.summary.value
            if x.tag == "reward/held_out_rmse"
        ]
    np.testing.assert_allclose(board, expected, rtol=1e-6)
    rows = [call.args[0] for call in wandb.init.return_value.log.call_args_list]
    assert [
        (r["reward/step"], r["reward/held_out_rmse"]) for r in rows if "reward/step" in r
    ] == expected
    wandb.init.assert_called_once()
    wandb.init.return_value.finish.assert_called_once()


def test_a_missing_tracker_names_its_extra(pendulum_log, monkeypatch):
    monkeypatch.setitem(sys.modules, "wandb", None)
    with pytest.raises(itpo_jax.ItpoError, match=r"needs wandb.*extra"):
        itpo_jax.train(itpo_jax.load_dataset(pendulum_log), log="wandb")


def test_a_video_shows_both_policies_or_says_why_it_cannot(logged, tmp_path, capsys):
    run, _ = logged
    flags = [
        "--video",
        f"--run_dir={run}",
        "--update=paper",
        "--eta=100",
        "--H=1",
        "--episodes=1",
    ]
    assert itpo_eval.main([*flags, f"--out={tmp_path}/out.json"]) == 0
    frames = iio.imread(tmp_path / "out.gif")
    assert frames.shape[:3] == (3, 320, 640)  # every second step, at 30 a second
    assert abs(int(frames[-1, -1, 0, 0]) - int(frames[-1, -1, -1, 0])) > 10

    (run / "run.json").write_text((run / "run.json").read_text().replace("Drawn", "Blind"))
    assert itpo_eval.main([*flags, f"--out={tmp_path}/blind.json"]) == 2
    assert (
        "Nothing here can render drawn:Blind-v0 (RuntimeError: no display)"
        in capsys.readouterr().err
    )
    assert not (tmp_path / "blind.json").exists()
