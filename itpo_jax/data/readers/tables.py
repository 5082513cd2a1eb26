"""Tables, in any number of files. Each file ends an episode."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
from tqdm import tqdm

from itpo_jax.core.errors import ItpoError, require
from itpo_jax.data.columns import (
    VECTORS,
    Columns,
    Naming,
    Parts,
    field_of,
    in_order,
    plain,
    read_columns,
)
from itpo_jax.data.memory import require_room
from itpo_jax.data.readers import episodic, parquet, text
from itpo_jax.data.readers.headers import fields_of

Table = parquet.Table | text.Table


def recognises(path: Path) -> bool:
    return parquet.recognises(path) or text.recognises(path)


def in_folder(folder: Path) -> list[Path]:
    """The CSV and Parquet files at any depth. Of a LeRobot dataset, only its `data`."""
    root = folder / "data" if (folder / "meta" / "info.json").is_file() else folder
    found = [x for x in root.rglob("*") if x.suffix.lower() in (".csv", ".tsv", ".parquet")]
    seen = (x for x in found if not any(p.startswith(".") for p in x.relative_to(root).parts))
    return list(map(Path, in_order(map(str, seen))))


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except ItpoError as error:
        raise error if str(path) in str(error) else ItpoError(f"{path}: {error}") from None
    except pa.ArrowException as error:
        message = f"{path} is damaged or cut short ({error}). Replace it with a whole copy."
        raise ItpoError(message) from error


def read(paths: Sequence[Path], naming: Naming, rewards: bool) -> Columns:
    plans = []
    for path in paths:
        with _naming(path):
            table = parquet.Table(path) if parquet.recognises(path) else text.Table(path)
            plans.append((table, fields_of(table.names, naming, rewards)))
    require_room(4 * sum(table.values(_used(fields)) for table, fields in plans), peak=6)
    pieces = []
    for table, fields in tqdm(plans, "reading tables", unit="file", delay=2):
        with _naming(table.path):
            pieces.append(_read(table, fields, rewards))
    table, fields = plans[0]
    columns = pieces[0] if len(pieces) == 1 else episodic.join(pieces, list(map(str, paths)))
    columns.notes += [f"{field} from: {', '.join(names)}" for field, names in fields.items()]
    if unused := [name for name in table.names if name and name not in _used(fields)]:
        columns.notes.append(f"columns not read: {', '.join(unused)}")
    return columns


def _used(fields: dict[str, list[str]]) -> list[str]:
    return list(dict.fromkeys(name for names in fields.values() for name in names))


def _read(table: Table, fields: dict[str, list[str]], rewards: bool) -> Columns:
    names = _used(fields)
    for name in names:
        require(table.names.count(name) == 1, f"Two columns are called {name!r}. Rename one.")
    numeric = _used({k: v for k, v in fields.items() if k not in ("episode", "step")})
    pieces: dict[str, list[np.ndarray]] = {name: [] for name in names}
    for block in table.blocks(names, set(names) - set(numeric)):
        for name, values in zip(names, block, strict=True):
            pieces[name].append(values)
    require(bool(pieces[names[0]]), "The table has no rows.")
    arrays = {name: np.concatenate(pieces.pop(name)) for name in names}
    raw: dict[str, object] = {}
    for field, own in fields.items():
        if field == "episode":
            raw[field] = _episode_ids([arrays[name] for name in own], own)
        elif field == "step":
            with contextlib.suppress(ValueError, TypeError):  # a date, or a word
                raw[field] = _counter(arrays[own[0]])
        else:
            require(
                field in VECTORS or len(own) == 1,
                f"The {field} must be one column; got {', '.join(own)}. Name just one.",
            )
            # By its own name where that is a usual one, since `is_last` says more than its field.
            raw[plain(own[0]) if field_of(own[0]) == field else field] = Parts(
                (name, arrays[name]) for name in own
            )
    return read_columns(raw, rewards=rewards)


def _counter(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "O":
        values = np.char.replace(values.astype(str), ",", ".")
    return values.astype(float)


def _episode_ids(columns: Sequence[np.ndarray], names: Sequence[str]) -> np.ndarray:
    ids = np.zeros(len(columns[0]), int)
    for name, values in zip(names, columns, strict=True):
        coded = pa.array(values.ravel()).dictionary_encode()
        require(
            "" not in coded.dictionary.to_pylist(),
            f"The column {name!r} is empty in some rows. Give each row its episode.",
        )
        ids = ids * len(coded.dictionary) + coded.indices.to_numpy()
    return ids
