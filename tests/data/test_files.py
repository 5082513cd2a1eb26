"""Files as people save them."""

import pickle
import zipfile

import h5py
import numpy as np
import pytest

from itpo_jax import ItpoError, ItpoWarning, load_dataset
from itpo_jax.envs.spaces import Spaces


@pytest.fixture
def rows():
    rng = np.random.default_rng(0)
    states = rng.integers(-8, 8, (21, 3)).astype(np.float32)
    return {
        "observations": states[:-1],
        "next_observations": states[1:],
        "actions": rng.integers(-2, 3, (20, 1)).astype(np.float32),
        "rewards": np.arange(20, dtype=np.float32),
        "terminals": np.arange(20) == 19,
        "timeouts": np.zeros(20, bool),
    }


def save(path, arrays):
    if path.suffix == ".npz":
        np.savez_compressed(path, **arrays)
    else:
        with h5py.File(path, "w") as file:
            for key, value in arrays.items():
                file[key] = value
    return path


def renamed(rows, **names):
    return {names.get(key, key): value for key, value in rows.items()}


FORMS = {
    "float64": lambda r: {k: v.astype(np.float64) for k, v in r.items()},
    "big-endian half": lambda r: {k: v.astype(">f2") for k, v in r.items()},
    "int8": lambda r: {k: v.astype(np.int8) for k, v in r.items()},
    "column-major": lambda r: {k: np.asfortranarray(v) for k, v in r.items()},
    "trailing axis": lambda r: {k: v[..., None] for k, v in r.items()},
    "one parallel environment": lambda r: {k: v[:, None] for k, v in r.items()},
    "flat actions": lambda r: r | {"actions": r["actions"][:, 0]},
    "short names": lambda r: renamed(
        r, observations="obs", next_observations="next_obs", terminals="dones"
    ),
    "gymnasium names": lambda r: renamed(r, terminals="terminations", timeouts="Truncations"),
    "extra keys": lambda r: r | {"metadata/algorithm": np.bytes_("SAC"), "infos/qpos": np.ones(3)},
    "the same twice": lambda r: r | {"obs": r["observations"]},
}


@pytest.mark.parametrize("suffix", [".npz", ".hdf5"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_rows(tmp_path, rows, form, suffix):
    data = load_dataset(save(tmp_path / f"log{suffix}", FORMS[form](rows)))
    for key in ("observations", "actions", "rewards", "terminals"):
        np.testing.assert_array_equal(getattr(data, key), rows[key])
    np.testing.assert_array_equal(data.next_observations[:19], rows["next_observations"][:19])
    assert data.observations.dtype == np.float32


@pytest.mark.parametrize("suffix", [".npz", ".hdf5", None])
def test_dict_observations_keep_the_files_order(tmp_path, rows, suffix):
    nested = dict(rows)
    for key in ("observations", "next_observations"):
        nested[key] = {"speed": rows[key][:, 1:], "angle": rows[key][:, 0]}
        if suffix:
            nested |= {f"{key}/{part}": value for part, value in nested.pop(key).items()}
    data = load_dataset(save(tmp_path / f"log{suffix}", nested) if suffix else nested)
    order = [0, 1, 2] if suffix == ".hdf5" else [1, 2, 0]  # HDF5 keeps a group sorted by name
    assert data.spaces.layout[order.index(0) > 0] == ("angle", 1)
    np.testing.assert_array_equal(data.observations, rows["observations"][:, order])


FAULTS = {
    "'rewards', at row 17.* NaN": lambda r: (
        r | {"rewards": np.where(np.arange(20) == 17, np.nan, 0)}
    ),
    "'actions', at row 0.* beyond float32": lambda r: r | {"actions": np.full(20, 1e300)},
    "no 'actions'.*Its keys are": lambda r: renamed(r, actions="u"),
    "'observations' has 21 rows": lambda r: r | {"observations": np.ones((21, 3))},
    "could be the observations": lambda r: r | {"obs": r["observations"] + 1},
    "'terminals', at row 0.* is 0.99": lambda r: r | {"terminals": np.full(20, 0.99)},
    r"shape \(20, 8, 8, 3\)": lambda r: r | {"observations": np.ones((20, 8, 8, 3))},
    "'rewards' has 4 values per row": lambda r: r | {"rewards": np.ones((20, 4))},
    "'actions' holds": lambda r: r | {"actions": np.array([b"left"] * 20)},
    "differ in width": lambda r: r | {"next_observations": np.ones((20, 2))},
    "no rows": lambda r: {k: v[:0] for k, v in r.items()},
}


@pytest.mark.parametrize("suffix", [".npz", ".hdf5"])
@pytest.mark.parametrize("message", FAULTS)
def test_faults_are_named(tmp_path, rows, message, suffix):
    with pytest.raises(ItpoError, match=message):
        load_dataset(save(tmp_path / f"log{suffix}", FAULTS[message](rows)))


@pytest.mark.parametrize("suffix", [".npz", ".hdf5"])
def test_a_file_cut_short_is_refused(tmp_path, rows, suffix):
    path = save(tmp_path / f"log{suffix}", rows)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(ItpoError, match="whole"):
        load_dataset(path)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a user's file was unpickled",)


def test_pickles_are_never_opened(tmp_path, rows):
    (tmp_path / "log.pkl").write_bytes(pickle.dumps(Trap()))
    with pytest.raises(ItpoError, match="pickles are never opened"):
        load_dataset(tmp_path / "log.pkl")
    traps = np.array([Trap()] * 20)
    with pytest.raises(ItpoError, match="'actions' holds pickled"):
        load_dataset(save(tmp_path / "log.npz", rows | {"actions": traps}))
    assert len(load_dataset(save(tmp_path / "log.npz", rows | {"infos": traps}))) == 20


def test_a_file_that_declares_too_much_is_refused_unread(tmp_path):
    keys, shape = ("observations", "actions", "rewards"), (10**13, 1)
    with h5py.File(tmp_path / "huge.hdf5", "w") as file:
        for key in keys:
            file.create_dataset(key, shape, np.float32, chunks=(1024, 1))
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as file:
        for key in keys:
            with file.open(f"{key}.npy", "w") as member:
                header = {"descr": "<f4", "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(member, header)
    for name in ("huge.hdf5", "huge.npz"):
        with pytest.raises(ItpoError, match=r"declares 120,000\.0 GB"):
            load_dataset(tmp_path / name)


def test_data_must_fit_its_task(rows):
    with pytest.raises(ItpoError, match=r"3 numbers, but those of hopper-medium-v2 are 11"):
        load_dataset(rows, env="hopper-medium")
    with pytest.raises(ItpoError, match="continuous actions"):
        load_dataset(rows, env="CartPole-v1")


def test_actions_out_of_range_are_counted(rows):
    rows["actions"][3] = 2.5
    with pytest.warns(ItpoWarning, match="1 of 20 rows"):
        data = load_dataset(rows, env="Pendulum-v1")
    assert (data.spaces.action_low, data.spaces.action_high) == ((-2,), (2,))
    assert data.spaces.to_unit(data.actions).max() == 1


def test_unit_actions_reach_both_bounds_and_never_pass_them():
    spaces = Spaces((("", 1),), (0.0, -1.0, 4.0), (1.0, 3.0, 4.0))
    unit = np.array([[-1, -1, -1], [1, 1, 1], [0, 0.5, 0], [2, -2, 2]])
    assert spaces.from_unit(unit).tolist() == [[0, -1, 4], [1, 3, 4], [0.5, 2, 4], [1, -1, 4]]
    assert spaces.to_unit(np.array([0.5, 2, 4])).tolist() == [0, 0.5, 0]
