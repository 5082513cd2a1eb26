"""CSV and Parquet."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from itpo_jax import ItpoError, load_dataset
from itpo_jax.commands import inspect
from itpo_jax.core import memory
from itpo_jax.data.readers import sheets
from tests.data.logs import LAST, assert_true, bare, full

pytestmark = pytest.mark.filterwarnings("error::itpo_jax.ItpoWarning")
HEADER = "obs_0,obs_1,obs_2,action_0,reward,episode"
EPISODE = np.arange(600) // 50


def table(header=HEADER, last=EPISODE, rows=slice(None)):
    values = np.column_stack(list(bare().values()))
    lines = [",".join([*map(str, row), str(end)]) for row, end in zip(values, last, strict=True)]
    return "\n".join([header, *lines[rows]]) + "\n"


def load(folder, content, **options):
    (folder / "log.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return load_dataset(folder / "log.csv", **options)


def at_line(number, change):
    lines = table().split("\n")
    lines[number - 1] = change(lines[number - 1])
    return "\n".join(lines)


FORMS = {
    "plain": table,
    "european": lambda: table().replace(",", ";").replace(".", ",").replace("\n", "\r\n"),
    "tabs": lambda: table().replace(",", "\t"),
    "blanks": lambda: table().replace(",", " "),
    "mark": lambda: table().encode("utf-8-sig"),
    "utf-16": lambda: table().encode("utf-16"),
    "code page": lambda: ("Prüfstand 3\n" + table()).encode("cp1252"),
    "title": lambda: "Rig 3, run of 2026-01-05\n\n" + table(),
    "savetxt": lambda: "# " + table(),
    "padded": lambda: table().replace(",", " , "),
    "empty rows": lambda: at_line(9, lambda line: f"\n,,,,,\n  \n{line}") + "\n\n",
    "last delimiter": lambda: table().replace("\n", ",\n").replace("episode,", "episode"),
    "typeset minus": lambda: table().replace(",-", ",\u2212"),
    "other names": lambda: table("State[0],State[1],State[2],u0,Reward (J),Episode ID"),
    "named ids": lambda: table(last=[f"run {i}" for i in EPISODE]),
    "flags as words": lambda: table(HEADER.replace("episode", "episode_end"), LAST),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_rows(tmp_path, form):
    assert_true(load(tmp_path, FORMS[form]()), 588)


def test_a_done_column_is_read_as_in_an_npz(tmp_path):
    data = load(tmp_path, table(HEADER.replace("episode", "done"), 1 * LAST))
    assert data.fingerprint() == load_dataset(bare() | {"done": LAST}).fingerprint()
    assert not data.terminals.any()  # all at one length: a time limit


def test_obs_10_comes_after_obs_9(tmp_path):
    order = sorted(range(12), key=str)
    header = ",".join([*(f"obs_{i}" for i in order), "action_0", "action_log_prob", "reward", "ep"])
    data = load(tmp_path, "\n".join([header, *[",".join(map(str, [*order, 0, 5, 1, 0]))] * 3]))
    assert (data.observations[0].tolist(), data.actions.shape[1]) == (list(range(12)), 1)
    assert "columns not read: action_log_prob" in data.summary()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            lambda: at_line(9, lambda x: "n/a" + x[x.index(",") :]),
            "line 9, column 'obs_0', has 'n/a'",
        ),
        (
            lambda: at_line(9, lambda x: "\n \n" + x[x.index(",") :]),
            "line 11, column 'obs_0', is missing",
        ),
        (lambda: at_line(601, lambda x: "inf" + x[x.index(",") :]), "line 601, column 'obs_0'"),
        (lambda: at_line(601, lambda x: x[:12]), "line 601: it has 2 values"),
        (lambda: at_line(5, lambda x: '"1,234"' + x[x.index(",") :]), "line 5.*one decimal mark"),
        (lambda: 'obs,action,reward\n1,2,3\n"1,234",2,3\n', "line 3.*thousands or decimals"),
        (lambda: table().partition("\n")[2], "no header"),
        (lambda: "", "is empty"),
        (lambda: table(HEADER.replace("obs_2", "obs_1")), "Two columns are called 'obs_1'"),
        (lambda: table(HEADER.replace("obs_2", "state_2")), "could be the observations"),
        (lambda: table(HEADER.replace("action_0", "torque")), "no 'actions'.*torque.*columns="),
    ],
)
def test_a_fault_is_named_with_its_file_line_and_column(tmp_path, content, message):
    with pytest.raises(ItpoError, match=f"log.csv.*{message}"):
        load(tmp_path, content())


def test_a_folder_a_glob_and_a_list_have_an_episode_in_each_file(tmp_path):
    paths = [tmp_path / f"day{i // 6}" / f"run{i}.csv" for i in range(12)]
    for i, path in enumerate(paths):
        path.parent.mkdir(exist_ok=True)
        path.write_text(table(last=0 * EPISODE, rows=slice(50 * i, 50 * i + 50)))
    for source in (tmp_path, f"{tmp_path}/*/run*.csv", paths):
        data = load_dataset(source, env="Pendulum-v1")
        np.testing.assert_array_equal(data.observations, full()["observations"][~LAST])
        assert data.origin.name == tmp_path.name
    paths[3].write_text(table(HEADER.replace("obs_2", "obs_3")))
    with pytest.raises(ItpoError, match=r"run3\.csv has other fields"):
        load_dataset(tmp_path)


def test_lerobots_parquet(tmp_path):
    rows = full()
    columns = {
        "observation.images.top": [{"path": "x.png"}] * 600,
        "observation.state": list(rows["observations"]),
        "action": pa.FixedSizeListArray.from_arrays(rows["actions"].ravel(), 1),
        "next.reward": rows["rewards"],
        "next.done": np.arange(600) == 49,
        "episode_index": EPISODE,
        "frame_index": np.arange(600) % 50,
    }
    for name in ("data", "meta"):
        (tmp_path / name).mkdir()
    (tmp_path / "meta" / "info.json").write_text("{}")
    pq.write_table(pa.table({"task": ["x"]}), tmp_path / "meta" / "tasks.parquet")
    pq.write_table(pa.table(columns), path := tmp_path / "data" / "file-000.parquet")
    assert_true(data := load_dataset(tmp_path), 588)
    assert not data.terminals.any()
    columns["observation.state"][7] = None
    pq.write_table(pa.table(columns), path)
    with pytest.raises(ItpoError, match=r"row 7 .*'observation\.state'.*missing"):
        load_dataset(path)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ItpoError, match="damaged or cut short"):
        load_dataset(path)


def test_a_table_past_the_limit_is_refused_before_it_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr(sheets, "charset_normalizer", None)
    monkeypatch.setattr(memory, "host_memory", lambda: 30_000)  # its arrays take 14,400 bytes
    with pytest.raises(ItpoError, match="Use a part of the data"):
        load(tmp_path, table())


def test_the_real_robots_logs_through_the_command(real_data, tmp_path, capsys):
    (tmp_path / "tip.py").write_text("def low(s, a):\n    return -abs(s[:, 0] - 3.14)\n")
    flags = [f"--dataset={real_data}/logs/pendubot", "--columns.actions=tau_con1"]
    flags += ["--columns.observations=pos_meas?,vel_meas*", f"--out={tmp_path}/log.png"]
    assert inspect.main(flags) == 2
    assert "no 'rewards'" in capsys.readouterr().err
    assert inspect.main([*flags, f"--reward={tmp_path}/tip.py:low"]) == 0
    printed = capsys.readouterr().out
    assert "38,564 rows read, 38,474 usable" in printed
    assert "14 episodes" in printed
    assert "cut at 76 rows" in printed  # where the loop overran its 2.5 ms
    assert "pos_meas1 (1), pos_meas2 (1), vel_meas1 (1), vel_meas2 (1)" in printed
    assert "Nothing looks wrong" in printed
    assert (tmp_path / "log.png").read_bytes().startswith(b"\x89PNG")


def test_inspect_lists_what_looks_wrong(tmp_path, capsys):
    np.savez(tmp_path / "log.npz", **full() | {"rewards": np.zeros(600)})
    assert inspect.main([f"--dataset={tmp_path}/log.npz"]) == 0
    assert "What looks wrong:\n- All rewards are equal" in capsys.readouterr().out
