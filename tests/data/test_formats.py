"""Named columns, ordinary files, and other tools' formats as their own source describes them."""

import contextlib
import decimal
import shutil
import subprocess
import sys
import warnings
import zipfile

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter

from itpo_jax import ItpoError, load_dataset
from itpo_jax.core import memory
from itpo_jax.data.readers import minari
from tests.data.logs import LAST, assert_true, bare, csv, episodes, full, heater, steps_of
from tests.data.test_field_cases import pendulum_reward, with_final_rows
from tests.data.test_files import save

pytestmark = [
    pytest.mark.filterwarnings("error::itpo_jax.ItpoWarning"),
    pytest.mark.usefixtures("no_learning"),
]
ROWS = np.arange(600)
EPISODE = ROWS // 50


def named(*observations, **more):
    rows = bare()
    columns = dict(zip(observations, rows["observations"].T, strict=True))
    return columns | {"action": rows["actions"][:, 0], "reward": rows["rewards"]} | more


@pytest.mark.parametrize("columns", [None, {"observations": "obs_*"}])
@pytest.mark.parametrize(
    "names",
    [
        ("obs_x", "obs_y", "obs_speed"),
        ("obs_runtime", "obs_noise_level", "obs_depth"),
        ("obs_0", "obs_1", "obs_image_speed"),
    ],
)
def test_named_columns_keep_the_files_order(tmp_path, names, columns):
    path = csv(tmp_path / "log.csv", named(*names, episode=EPISODE))
    assert_true(load_dataset(path, env="Pendulum-v1", columns=columns), 588)


def test_actions_keep_their_order_and_their_names(tmp_path):
    rows, brake = heater(), np.cos(ROWS)
    throttle = rows.pop("action")
    arrays = {"obs": rows["obs_0"], "rewards": rows["reward"], "time": rows["time"]}
    arrays |= {"actions/throttle": throttle, "actions/brake": brake}
    for path in (
        csv(tmp_path / "log.csv", rows | {"action_throttle": throttle, "action_brake": brake}),
        save(tmp_path / "log.npz", arrays),
    ):
        data = load_dataset(path)
        np.testing.assert_array_equal(data.actions, np.float32([throttle, brake]).T[:-1])
        assert [name.removeprefix("action_") for name in data.spaces.action_names] == [
            "throttle",
            "brake",
        ]
        assert ", ".join(data.spaces.action_names) in data.summary()


def test_an_order_that_hdf5_did_not_keep_is_asked_for(tmp_path):
    rows = {k: v for k, v in full().items() if k not in ("actions", "next_observations")}
    rows |= {"observations": np.ones((600, 10)), "actions/main": ROWS, "actions/lateral": ROWS}
    with pytest.raises(ItpoError, match="keeps no order of the actions"):
        load_dataset(save(tmp_path / "log.h5", rows), env="Reacher-v5")


def test_a_folders_files_are_matched_by_name_and_count_once(tmp_path):
    rows = named("obs_x", "obs_y", "obs_speed")
    for index in range(12):
        own = {name: x[index == EPISODE] for name, x in rows.items()}
        csv(tmp_path / f"{index}.csv", dict(reversed(own.items())) if index % 2 else own)
    shutil.copytree(tmp_path, tmp_path / "old", ignore=lambda *_: ["old"])
    csv(tmp_path / "old" / "2.csv", {name: x[100:120] for name, x in rows.items()})
    assert_true(data := load_dataset(tmp_path), 588)
    assert len(data) == 588
    other = {"action_fan" if k == "action" else k: x[5:60] for k, x in rows.items()}
    csv(tmp_path / "z.csv", other)
    with pytest.raises(ItpoError, match=r"z\.csv has other fields.*action_fan"):
        load_dataset(tmp_path)


def lines_of(tmp_path, columns=None):
    return csv(tmp_path / "log.csv", columns or heater()).read_text().splitlines()


TEXTS = {
    "comment and units": lambda x: ["# PID gains,2.0,0.1,0.05", x[0], "s,degC,degC,%,-", *x[1:]],
    "two-row header": lambda x: ["Rig,,,,", "Clock,Sensors,,Output,", *x],
    "aligned": lambda x: ["".join(cell.rjust(24) for cell in line.split(",")) for line in x],
    "savetxt": lambda x: [line.replace(",", " ") for line in (f"# {x[0]}", *x[1:])],
    "NUL": lambda x: [f"{x[0]},note", f"{x[1]},a\0", *(f"{line}," for line in x[2:])],
    "padded with NULs": lambda x: [f"{x[0]},note", *(f"{line},ok" + "\0" * 30 for line in x[1:])],
    "long notes": lambda x: [f"{x[0]},note", *(f'{line},"{"a, b" * 500}\nc"' for line in x[1:])],
    "comment inside": lambda x: [*x[:9], "# operator came by", *x[9:]],
}


@pytest.mark.parametrize("form", TEXTS)
def test_an_ordinary_text_file_is_read(tmp_path, form):
    (tmp_path / "log.csv").write_text("\n".join(TEXTS[form](lines_of(tmp_path))))
    assert steps_of(load_dataset(tmp_path / "log.csv")) == steps_of(heater())


@pytest.mark.parametrize("marks", [",.", ".,", "\xa0,"])
def test_separators_for_thousands_and_names_in_another_case(tmp_path, marks):
    values = 987.25 * ROWS[:20] ** 3
    cells = [f"{x:,.2f}".translate(str.maketrans(",.", marks)) for x in values]
    lines = ["TIME;LEVEL;action;reward", *(f"{i};{x};{i % 3};{i % 2}" for i, x in enumerate(cells))]
    (tmp_path / "log.csv").write_text("\n".join(lines))
    data = load_dataset(tmp_path / "log.csv", columns={"observations": "Level"})
    np.testing.assert_array_equal(data.observations[:, 0], np.float32(values[:-1]))


def test_a_western_code_page_keeps_its_names(tmp_path):
    text = "\n".join(lines_of(tmp_path)).replace("obs_0", "Höhe").replace("obs_1", "T °C")
    (tmp_path / "log.csv").write_text(text, "cp1252")
    data = load_dataset(tmp_path / "log.csv", columns={"observations": ["Höhe", "T °C"]})
    assert steps_of(data) == steps_of(heater())


def test_few_columns_switches_and_very_many_columns(tmp_path):
    warnings.filterwarnings("ignore", ".*(no .terminals|neither .timeouts|look discrete)")
    rows, options = heater(), {"reward": lambda s, a: -s[:, 0]}
    data = load_dataset(
        csv(tmp_path / "a.csv", {"u": rows["action"], "y": rows["obs_0"]}), **options
    )
    np.testing.assert_array_equal(data.observations[:, 0], np.float32(rows["obs_0"][:-1]))
    times = np.datetime64("2026-01-05T10:00:00") + 10 * ROWS
    valve = np.where(rows["action"] > 50, "ON", "OFF")
    path = csv(tmp_path / "b.csv", {"time": times, "valve": valve, "temperature": rows["obs_0"]})
    data = load_dataset(path, columns={"obs": "temperature", "actions": "valve"}, **options)
    np.testing.assert_array_equal(data.actions[:, 0], rows["action"][:-1] > 50)
    wide = {f"obs_{i}": [i, i + 1, i + 2] for i in range(30_000)} | {"action": [0, 1, 2]}
    data = load_dataset(csv(tmp_path / "c.csv", wide), **options)
    np.testing.assert_array_equal(data.next_observations[1], np.arange(30_000) + 2)


@pytest.mark.parametrize("write", [lambda x: x.tolist(), lambda x: list(x), lambda x: x])
def test_cells_that_hold_arrays(tmp_path, write):
    with np.printoptions(precision=12):
        rows = {k: [f'"{write(row)}"' for row in x] for k, x in bare().items() if k != "rewards"}
    rows |= {"reward": bare()["rewards"], "episode": EPISODE}
    assert_true(load_dataset(csv(tmp_path / "log.csv", rows)), 588)


def test_a_workbook(tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "log.xlsx") as book:
        book.add_worksheet("About").write(0, 0, "Rig 3")
        sheet = book.add_worksheet("Data")
        for place, (name, column) in enumerate(heater().items()):
            sheet.write_column(2, place + 1, [name, *column])
    assert steps_of(load_dataset(path)) == steps_of(heater())
    path.write_bytes(path.read_bytes()[:999])
    with pytest.raises(ItpoError, match="damaged"):
        load_dataset(path)


def test_the_real_heaters_files(real_data):
    folder, options = real_data / "logs" / "tclab", {"reward": lambda s, a: -s[:, 0]}
    with pytest.raises(ItpoError, match=r"no header.*column0, column1, column2"):
        load_dataset(folder / "data_step_test.xlsx")
    columns = {"step": 0, "actions": "column1", "observations": 2}
    data = load_dataset(folder / "data_step_test.xlsx", columns=columns, **options)
    assert (data.observations[0, 0], len(data.episode_returns)) == (np.float32(299.53), 1)
    columns = {"actions": "Heater*", "observations": "Temperature*"}
    data = load_dataset(folder / "two-heaters.txt", columns=columns, **options)
    assert (len(data), data.spaces.period) == (598, pytest.approx(1, abs=0.01))


def test_parquets_other_types(tmp_path):
    rows = bare()
    s, times = rows["observations"], [None if i == 7 else 1000 * (i % 50) for i in range(600)]
    tensors = pa.FixedShapeTensorArray.from_numpy_ndarray
    table = pa.table(
        {
            "obs": pa.StructArray.from_arrays([tensors(s[:, :2].copy()), s[:, 2]], ["x", "speed"]),
            "action": [decimal.Decimal(str(x)) for x in rows["actions"][:, 0]],
            "reward": rows["rewards"],
            "time": pa.array(times, pa.timestamp("ms")),
        }
    )
    pq.write_table(table, tmp_path / "part-0.parquet")
    pq.write_table(table[:0], tmp_path / "part-1.parquet")
    assert_true(load_dataset(tmp_path), 588)


def test_tables_need_no_home_and_a_mistyped_folder_is_sent_nowhere(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("HOME", str(tmp_path / "file"))
    monkeypatch.delenv("MINARI_DATASETS_PATH")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "acme" / "robot-v1").mkdir(parents=True)
    csv(tmp_path / "acme" / "robot-v1" / "log.csv", heater())
    assert len(load_dataset("acme/robot-v1")) == 599
    monkeypatch.setattr(minari, "require_online", pytest.fail)
    with pytest.raises(ItpoError, match="no folder here"):
        load_dataset("acme/robot-v2")


def without_rewards(path):
    return h5py.File(save(path, {k: x for k, x in full().items() if k != "rewards"}), "a")


def test_hdf5s_faults_are_named_by_their_causes(tmp_path):
    path, source = tmp_path / "log.h5", save(tmp_path / "source.h5", full())
    with without_rewards(path) as file:
        layout = h5py.VirtualLayout((600,), np.float32)
        layout[:] = h5py.VirtualSource(source.name, "rewards", (600,))
        file.create_virtual_dataset("rewards", layout, fillvalue=0)
        file["notes"], file["extra/loop"] = h5py.SoftLink("/nowhere"), h5py.SoftLink("/extra")
    assert_true(load_dataset(path), 600)
    source.unlink()
    with pytest.raises(ItpoError, match=r"virtual dataset.*source\.h5 is missing"):
        load_dataset(path)
    for message, link in {
        "broken link to /r in gone.h5": h5py.ExternalLink("gone.h5", "/r"),
        "broken link to /rewards": h5py.SoftLink("/rewards"),
        "links to a group that holds it": h5py.SoftLink("/"),
    }.items():
        with without_rewards(path) as file:
            file["rewards"] = link
        with pytest.raises(ItpoError, match=message):
            load_dataset(path)
    with without_rewards(path) as file:
        options = {"compression": 32015, "allow_unknown_filter": True, "chunks": (600,)}
        file.create_dataset("rewards", (600,), "f4", **options).id.write_direct_chunk((0,), b"x")
    with pytest.raises(ItpoError, match=r"filter 32015.*not installed"):
        load_dataset(path)
    code = "import h5py, sys; file = h5py.File(sys.argv[1], 'a'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, path], **pipes) as writer:
        writer.stdout.readline()
        with pytest.raises(ItpoError, match="locked by a program"):
            load_dataset(path)
        writer.communicate(b"\n")


def test_no_flipped_bit_of_an_npzs_structure_goes_unnoticed(tmp_path):
    rows = {name: x[:20] for name, x in full().items()} | {"timeouts": ROWS[:20] == 9}
    np.savez(path := tmp_path / "log.npz", **rows)
    whole, clean, rng = path.read_bytes(), load_dataset(path), np.random.default_rng(0)
    with zipfile.ZipFile(path) as archive:
        places = [*range(190), *range(archive.start_dir, len(whole))]
    for place in places:
        content = bytearray(whole)
        content[place] ^= 1 << rng.integers(8)
        path.write_bytes(content)
        with contextlib.suppress(ItpoError):
            assert load_dataset(path).fingerprint() == clean.fingerprint()


def test_every_cap_on_memory_counts(tmp_path, monkeypatch):
    (tmp_path / "own").write_text("5:memory:/jobs/mine\n")
    (tmp_path / "memory" / "jobs").mkdir(parents=True)
    (tmp_path / "memory" / "jobs" / "memory.limit_in_bytes").write_text("12345\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    assert memory.host_memory() == 12345
    code = (
        "import resource; from itpo_jax.core.memory import host_memory\n"
        "resource.setrlimit(resource.RLIMIT_AS, (1 << 30, 1 << 30)); print(host_memory())"
    )
    assert 0 < int(subprocess.check_output([sys.executable, "-c", code])) < 1 << 30


@pytest.mark.parametrize("discount", ["0 on every last row", "1 everywhere"])
def test_rlds(discount):
    rows = with_final_rows(late=False)
    rows["discount"] = 1.0 - rows["is_last"] * (discount != "1 everywhere")
    assert np.flatnonzero(load_dataset(rows).terminals).tolist() == list(range(99, 600, 100))
    rows["observation"][rows["is_terminal"]] = 0
    assert_true(data := load_dataset(rows), 594)
    assert (len(data), data.terminals.sum()) == (600, 6)


@pytest.mark.parametrize("keys", [{"pos": 600, "full": False}, {"pos": 600}, {}])
def test_stable_baselines3s_buffer(keys):
    rows = full()
    rows |= {"dones": rows.pop("terminals") | LAST, "actions": rows["actions"] / 2}
    buffer = {k: np.concatenate([x, np.zeros_like(x[:400])])[:, None] for k, x in rows.items()}
    assert_true(load_dataset(buffer | keys, env="Pendulum-v1"), 600)
    with pytest.raises(ItpoError, match="does not store their bounds"):
        load_dataset(buffer | keys)


def test_an_array_called_pos_is_no_pointer():
    rows = {name: x.reshape(12, 50, *x.shape[1:]) for name, x in full().items()}
    assert_true(load_dataset(rows | {"pos": np.ones((12, 50, 2))}), 600)


def test_lerobots_real_files(real_data):
    for name, (steps, size) in {"pusht": (160, 2), "xarm_lift_medium": (24, 4)}.items():
        data = load_dataset(real_data / "logs" / "lerobot" / f"{name}.arrow")
        assert (data.observations.shape, len(data.episode_returns)) == ((steps, size), 1)
        assert not data.terminals.any()


@pytest.mark.parametrize("flag", ["next.success", "next.truncated"])
def test_lerobots_flags_and_parts(tmp_path, flag):
    rows, won = bare(), LAST & (EPISODE % 3 == 0)
    columns = {
        "observation.state": list(rows["observations"]),
        "observation.state.speed": rows["observations"][:, 2],
        "observation.heading": list(rows["observations"][:, :2]),
        "action": list(rows["actions"]),
        "next.reward": rows["rewards"],
        "next.done": LAST,
        flag: won if flag == "next.success" else LAST & ~won,
    }
    pq.write_table(pa.table(columns), tmp_path / "log.parquet")
    assert_true(data := load_dataset(tmp_path), 588)
    np.testing.assert_array_equal(data.rewards[data.terminals], rows["rewards"][won])


@pytest.mark.parametrize("version", [None, "1.0"])
def test_d3rlpys_version_says_whether_rewards_are_late(tmp_path, version):
    rows = bare() | {"episode_terminals": LAST, "discrete_action": False}
    rows["terminals"] = ROWS % 100 >= 98  # of which only the last of each pair counts
    rows["rewards"] = paid = np.float32(ROWS % 7 == 0) * (ROWS % 50 != 0)
    data = load_dataset(save(tmp_path / "log.h5", rows | ({"version": version} if version else {})))
    kept = ~LAST | (rows["terminals"] if version else False)
    np.testing.assert_array_equal(data.rewards, (paid if version else np.roll(paid, -1))[kept])
    assert data.terminals.sum() == 6


def test_robomimics_keys_are_chosen_inside_each_demo(tmp_path):
    with h5py.File(path := tmp_path / "demo.hdf5", "w") as file:
        for index, each in enumerate(episodes()):
            demo = file.create_group(f"data/demo_{index}")
            for key, name in {"obs": "observations", "next_obs": "next_observations"}.items():
                demo[f"{key}/robot/heading"], demo[f"{key}/a_speed"] = np.hsplit(each[name], [2])
                demo[f"{key}/other"] = np.ones((50, 4))
            demo["actions"], demo["rewards"] = each["actions"], each["rewards"]
            demo["states"] = each["observations"]
    assert load_dataset(path).spaces.layout == (("a_speed", 1), ("other", 4), ("robot/heading", 2))
    for keys in (["robot", "a_speed"], ["obs/robot/heading", "data/demo_*/obs/a_speed"]):
        assert_true(load_dataset(path, columns={"observations": keys}), 600)
    with h5py.File(path, "a") as file:
        for demo in file["data"].values():
            del demo["obs"], demo["next_obs"]
    with pytest.raises(ItpoError, match="dataset_states_to_obs"):
        load_dataset(path)
    assert_true(load_dataset(path, columns={"observations": "states"}), 588)


def test_imitations_folder(tmp_path):
    rows = [
        {
            "obs": [*each["observations"].tolist(), each["next_observations"][-1].tolist()],
            "acts": each["actions"].tolist(),
            "infos": ["{}"] * 50,
            "terminal": True,
            "rews": each["rewards"].tolist(),
        }
        for each in episodes()
    ]
    table = pa.Table.from_pylist(rows)
    with pa.ipc.new_stream(tmp_path / "data-00000-of-00001.arrow", table.schema) as stream:
        stream.write_table(table)
    (tmp_path / "state.json").write_text("{}")
    assert_true(data := load_dataset(tmp_path), 600)
    assert not data.terminals.any()


def test_ogbenchs_terminals_only_end_trajectories():
    rows = {name: full()[name] for name in ("observations", "actions")} | {"terminals": LAST}
    data = load_dataset(rows, reward=pendulum_reward)
    assert (len(data), len(data.episode_returns), data.terminals.sum()) == (588, 12, 0)
