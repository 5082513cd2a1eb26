"""Logs as other tools write them, and the faults that their users have reported."""

import itertools
import json
import shutil
import warnings

import gymnasium
import h5py
import minari
import numpy as np
import pytest
from minari.data_collector import EpisodeBuffer

from itpo_jax import ItpoError, ItpoWarning, load_dataset, make_env
from itpo_jax.sweeps.files import read_grids
from tests.data.logs import LAST, assert_true, bare, episodes, full, pendulum
from tests.data.test_files import save

pytestmark = pytest.mark.filterwarnings("error::itpo_jax.ItpoWarning")
NEVER, ROWS = np.zeros(600, bool), np.arange(600)
FIRST = ROWS % 50 == 0


def end_to_end(pieces):
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}


def pendulum_reward(s, a):
    return -(np.arctan2(s[:, 1], s[:, 0]) ** 2 + 0.1 * s[:, 2] ** 2 + 0.001 * a[:, 0] ** 2)


@pytest.mark.parametrize("env", [None, "Pendulum-v1"])
def test_a_clean_log_brings_no_warning(env):
    assert_true(load_dataset(full(), env=env), 600)
    assert_true(load_dataset(bare() | {"terminals": NEVER, "timeouts": LAST}, env=env), 588)
    smooth = pendulum(lambda s, rng: rng.normal(np.tanh(s[2:] - s[1]), 0.05))
    assert not load_dataset(smooth, action_bounds=(-2, 2)).findings


@pytest.mark.parametrize("body", ["hopper", "walker2d", "halfcheetah"])
@pytest.mark.parametrize("kind", ["medium", "medium-replay"])
def test_real_clean_logs_bring_no_warning(sample, body, kind):
    rows = dict(np.load(sample(f"{body}-{kind}-v2")))
    ends = load_dataset(rows, env=f"{body}-{kind}").episode_ends()
    del rows["next_observations"]
    assert not load_dataset(rows | {"timeouts": ends}).findings


@pytest.mark.parametrize(
    "marks",
    [
        {"episode_index": ROWS // 50},
        {"traj_id": 10**12 + ROWS // 50 % 2},
        {"episodeId": np.array([f"run {i // 50}" for i in ROWS])},
        {"episode_terminals": LAST},
        {"episode_starts": FIRST},
        {"episode_ends": np.arange(50, 601, 50)},
        {"episode_starts": np.arange(0, 600, 50)},
        {"episode_lengths": np.full(12, 50)},
        {"timestep": ROWS % 50, "discount": 0.99, "episodes": 12},
    ],
    ids=lambda marks: next(iter(marks)),
)
def test_a_column_that_marks_episodes_is_never_ignored(marks):
    assert_true(load_dataset(bare() | {"terminals": NEVER} | marks), 588)


def with_final_rows(*, late):
    """51 rows an episode. Every second episode's last observation is terminal."""
    pieces, place = [], np.arange(51)
    for index, each in enumerate(episodes()):
        pad = (1, 0) if late else (0, 1)
        pieces.append(
            {
                "observation": np.vstack([each["observations"], each["next_observations"][-1:]]),
                "action": np.pad(each["actions"], (pad, (0, 0))),
                "reward": np.pad(each["rewards"], pad),
                "is_first": place == 0,
                "is_last": place == 50,
                "is_terminal": (place == 50) & (index % 2 == 1),
            }
        )
    return end_to_end(pieces)


@pytest.mark.parametrize("late", [False, True], ids=["rlds", "dreamer"])
def test_a_final_observations_row_is_a_successor_and_no_step(late):
    rows = with_final_rows(late=late)
    data = load_dataset(rows)
    assert_true(data, 600)
    assert np.flatnonzero(data.terminals).tolist() == list(range(99, 600, 100))
    del rows["is_last"], rows["is_terminal"]
    assert_true(load_dataset(rows), 600)


@pytest.mark.parametrize("name", ["masks", "discounts", "not_done"])
def test_masks_stop_the_bootstrap_and_the_other_flag_ends_episodes(name):
    rows = full()
    rows["terminals"] = rows.pop("timeouts")
    data = load_dataset(rows | {name: 0.99 * (ROWS % 100 != 20)})
    assert_true(data, 600)
    assert np.flatnonzero(data.terminals).tolist() == list(range(20, 600, 100))


def test_an_unfilled_buffers_tail_is_set_aside():
    data = load_dataset({k: np.concatenate([v, np.zeros_like(v[:400])]) for k, v in full().items()})
    assert_true(data, 600)
    assert "1,000 rows read" in data.summary()
    assert "400 rows set aside" in data.summary()


@pytest.mark.parametrize("stored", [True, False])
def test_the_step_that_an_automatic_reset_spends_is_set_aside(stored):
    pieces, all_ = [], episodes()
    for each, following in itertools.pairwise(all_):
        between = {name: np.zeros_like(column[:1]) for name, column in each.items()}
        between["observations"] = each["next_observations"][-1:]
        between["next_observations"] = following["observations"][:1]
        pieces += [each, between | {"actions": np.float32([[0.3]])}]
    rows = end_to_end([*pieces, all_[-1]])
    if not stored:
        del rows["next_observations"]
    assert_true(load_dataset(rows), 600 if stored else 599)


def test_midnight_is_no_reset():
    t, rng = np.arange(961), np.random.default_rng(0)
    s = np.c_[t % 96 / 4, 20 + np.sin(t / 15) + rng.normal(0, 0.05, 961)]
    rows = {"obs": s[:-1], "next_obs": s[1:], "actions": rng.random(960), "rewards": s[1:, 1]}
    data = load_dataset(rows | {"terminals": t[1:] < 0, "timeouts": t[1:] == 960})
    assert (data.has_next.sum(), len(data.episode_returns)) == (960, 1)


def changed(**columns):
    rows = full()
    return rows | {name: change(rows[name]) for name, change in columns.items()}


def sentinel(value, rows):
    found = bare() | {"terminals": NEVER, "timeouts": LAST}
    found["observations"][rows, 2] = value
    return found


def interleaved(count, rows):
    return {name: x[ROWS.reshape(count, -1).T.ravel()] for name, x in rows.items()}


FAULTS = [
    ("look discrete", lambda: changed(actions=lambda a: np.digitize(a, [-1, 1]))),
    ("look discrete", lambda: changed(actions=lambda a: 1.0 * np.digitize(a, [-1, 1]))),
    ("observation 2 is -9999", lambda: sentinel(-9999, slice(20, 25))),
    ("observation 2 is 999", lambda: sentinel(999, 77)),
    ("All rewards are equal", lambda: changed(rewards=np.zeros_like)),
    ("All rewards are equal", lambda: changed(rewards=np.ones_like)),
    ("too little variety", lambda: pendulum(lambda s, rng: -0.2 * s[2:])),
]


@pytest.mark.parametrize(("message", "make"), FAULTS)
def test_what_looks_wrong_is_named(message, make):
    with pytest.warns(ItpoWarning, match=message) as caught, warnings.catch_warnings():
        warnings.simplefilter("always")
        data = load_dataset(make(), env="Pendulum-v1")
    assert list(data.findings) == [str(each.message) for each in caught]


@pytest.mark.parametrize("count", [4, 12])
def test_interleaved_environments_are_followed_by_their_successors_or_refused(count):
    assert_true(load_dataset(interleaved(count, full())), 600)
    with pytest.raises(ItpoError, match=f"{count} interleaved"):
        load_dataset(interleaved(count, bare() | {"terminals": NEVER, "timeouts": LAST}))


def test_rows_with_a_code_for_no_reading_are_set_aside():
    with pytest.warns(ItpoWarning, match="set aside"):
        assert_true(load_dataset(sentinel(-9999, slice(20, 25))), 582, episodes=13)


def test_actions_in_other_units_than_the_tasks_are_refused():
    halved = changed(actions=lambda a: a / 2)
    with pytest.raises(ItpoError, match=r"fill ±1.*may be scaled"):
        load_dataset(halved, env="Pendulum-v1")
    assert len(load_dataset(halved, env="Pendulum-v1", action_bounds=(-2, 2))) == 600
    with pytest.raises(ItpoError, match="far outside the bounds"):
        load_dataset(changed(actions=lambda a: 50 * a), env="Pendulum-v1")


def test_set_points_are_not_discrete_and_ids_untangle_environments():
    assert len(load_dataset(changed(actions=lambda a: np.where(a > 0, 20.0, 30.0)))) == 600
    assert_true(load_dataset(interleaved(4, bare() | {"episode": ROWS // 50})), 588)


def test_the_summary_gives_the_order_of_the_keys_and_the_still_columns():
    s = full()["observations"]
    parts = {"observations/velocity": s[:, 2], "observations/angle": s[:, :2]}
    rows = {k: v for k, v in full().items() if "observations" not in k}
    summary = load_dataset(rows | parts | {"observations/door": NEVER}).summary()
    assert "in this order: velocity (1), angle (2), door (1)" in summary
    assert "never changes, so nothing can be learned of it: door" in summary


def test_d3rlpys_file_of_episodes(tmp_path):
    arrays = {"columns": ["observations", "actions"], "num_episodes": 12, "version": "2.1"}
    for i, each in enumerate(episodes(bare())):
        arrays |= {f"{name}_{i}": x.reshape(50, -1) for name, x in each.items()}
        arrays[f"terminated_{i}"] = i % 2 == 1
    data = load_dataset(save(tmp_path / "log.h5", arrays))
    assert_true(data, 588)
    np.testing.assert_array_equal(data.rewards[data.terminals], full()["rewards"][99::100])


def test_d3rlpys_real_flat_file(real_data):
    data = load_dataset(real_data / "logs" / "d3rlpy-pendulum-replay.h5", env="Pendulum-v1")
    assert (len(data.episode_returns), data.has_next.sum()) == (498, 100_000 - 498)
    assert data.episode_returns.mean() == pytest.approx(-183.3, abs=0.05)
    assert np.abs(data.next_observations - data.observations)[:, 2].max() < 1.06
    expected = pendulum_reward(data.observations, data.actions)
    np.testing.assert_allclose(data.rewards, expected, atol=1e-3)


def test_robomimics_file(tmp_path):
    with h5py.File(tmp_path / "demo.hdf5", "w") as file:
        file["mask/train"] = [b"demo_0"]
        for i, each in enumerate(episodes()):
            demo = file.create_group(f"data/demo_{i}")
            for key, s in {
                "obs": each["observations"],
                "next_obs": each["next_observations"],
            }.items():
                demo[f"{key}/angle"], demo[f"{key}/speed"] = s[:, :2], s[:, 2:]
                demo[f"{key}/camera"] = np.zeros((50, 4, 4, 3), np.uint8)
            demo["actions"], demo["rewards"] = each["actions"], each["rewards"]
            demo["dones"], demo["states"] = np.zeros(50, int), np.ones((50, 7))
    data = load_dataset(tmp_path / "demo.hdf5")
    assert_true(data, 600)
    np.testing.assert_array_equal(data.rewards, full()["rewards"])
    assert "images are left out: camera" in data.summary()


@pytest.mark.parametrize("env", [None, "Pendulum-v1"])
def test_imitations_real_file_with_its_pickle_closed(real_data, tmp_path, env):
    arrays = dict(np.load(real_data / "logs" / "imitation-pendulum-expert.npz"))
    data = load_dataset(save(tmp_path / "x.npz", arrays | {"infos": np.array([{}])}), env=env)
    assert (data.has_next.sum(), len(data.episode_returns), data.terminals.sum()) == (11_200, 56, 0)
    assert data.episode_returns.mean() == pytest.approx(-189.4, abs=0.05)
    np.testing.assert_array_equal(data.next_observations[199::200], arrays["obs"][200::201])


def test_stable_baselines_real_file(real_data):
    with pytest.warns(match="too little variety"):  # the expert played with no noise
        data = load_dataset(real_data / "logs" / "stable-baselines-pendulum-expert.npz")
    assert (len(data), data.episode_returns.mean()) == (19_900, pytest.approx(-149.87, abs=0.01))


@pytest.mark.parametrize("form", ["unfilled", "ring", "by episode"])
def test_a_buffer_of_several_environments(tmp_path, form):
    rows = full()
    rows["dones"] = rows.pop("terminals") | LAST
    buffer = {k: v.reshape(4, 150, *v.shape[1:]).swapaxes(0, 1) for k, v in rows.items()}
    arrays = {
        "unfilled": {k: np.concatenate([v, np.zeros_like(v)]) for k, v in buffer.items()},
        "ring": {k: np.roll(v, 70, 0) for k, v in buffer.items()} | {"pos": 70, "full": True},
        "by episode": {k: v.reshape(12, 50, *v.shape[1:]) for k, v in rows.items()},
    }[form]
    data = load_dataset(save(tmp_path / "buffer.npz", arrays))
    assert_true(data, 600)
    assert not data.terminals.any()


@pytest.fixture
def stored(minari_root):
    buffers = [
        EpisodeBuffer(
            observations=np.vstack([each["observations"], each["next_observations"][-1:]]),
            actions=each["actions"],
            rewards=each["rewards"],
            terminations=each["terminals"],
            truncations=each["timeouts"],
        )
        for each in episodes()
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dataset = minari.create_dataset_from_buffers("mine/swing-v0", buffers, env="Pendulum-v1")
    return dataset, minari_root / "mine" / "swing-v0"


def test_a_minari_dataset_as_an_object_under_any_name_and_with_a_mark(stored, tmp_path):
    dataset, folder = stored
    assert_true(load_dataset(dataset), 600)
    copy = shutil.copytree(folder, tmp_path / "swing-1.5kg")
    assert_true(load_dataset(copy), 600)
    for path, text in {
        copy / "data" / "metadata.json": (copy / "data" / "metadata.json").read_text(),
        tmp_path / "grid.toml": "H = 1",
    }.items():
        path.write_text(text, "utf-8-sig")
    assert_true(load_dataset(copy), 600)
    assert read_grids(tmp_path / "grid.toml") == [{"H": 1}]


@pytest.mark.parametrize("wrapper", ["Monitor", "ActionRepeat"])
def test_only_a_wrapper_that_records_is_left_out(stored, wrapper):
    path = stored[1] / "data" / "metadata.json"
    metadata = json.loads(path.read_text())
    entry = {"name": wrapper, "entry_point": f"stable_baselines3.common:{wrapper}", "kwargs": None}
    spec = json.loads(metadata["env_spec"]) | {"additional_wrappers": [entry]}
    path.write_text(json.dumps(metadata | {"env_spec": json.dumps(spec)}))
    if wrapper == "Monitor":
        assert make_env("mine/swing-v0").reset(seed=0)[0].shape == (3,)
    else:
        with pytest.raises(ItpoError, match=wrapper):
            make_env("mine/swing-v0")


def test_python_objects_of_other_kinds():
    assert_true(load_dataset(episodes()), 600)
    with pytest.raises(ItpoError, match="An environment is not data"):
        load_dataset(gymnasium.make("Pendulum-v1"))
    for other in (np.ones((5, 3)), [1, 2], None, [], [{"obs": 1}]):
        with pytest.raises(ItpoError):
            load_dataset(other)


def test_columns_and_a_reward_function_also_serve_for_arrays():
    s, a = full()["observations"], full()["actions"]
    rows = {"z": s[:, :2], "speed": s[:, 2], "torque": a, "rewards": NEVER, "run": ROWS // 50}
    columns = {"observations": ["z", "sp*"], "actions": "torque", "episode": "run"}
    data = load_dataset(rows, columns=columns, reward=pendulum_reward)
    np.testing.assert_array_equal(data.observations, s[~LAST])
    np.testing.assert_allclose(data.rewards, full()["rewards"][~LAST], atol=1e-4)
    for message, reward in {
        "gave shape": lambda s, a: s,
        "failed.*IndexError": lambda s, a: s[:, 9],
        "not finite at row": lambda s, a: np.full(len(s), np.nan),
    }.items():
        with pytest.raises(ItpoError, match=message):
            load_dataset(rows, columns=columns, reward=reward)
