"""Reads tables from any number of files. Each file ends an episode."""

import collections
import contextlib
import functools
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from tqdm import tqdm

from itpo_jax.core.errors import ItpoError, require, warn
from itpo_jax.data.columns import Columns, Parts, read_columns
from itpo_jax.data.names import VECTORS, Naming, clock_kind, field_of, in_order, plain
from itpo_jax.data.readers import arrow, episodic, lerobot, sheets
from itpo_jax.data.readers.headers import fields_of
from itpo_jax.data.readers.sheet_table import table_in
from itpo_jax.data.readers.table import Table

Fields = dict[str, list[str]]
# A folder's tables are those of the first of these kinds that it has.
_KINDS = (
    (".csv", ".tsv", ".parquet"),
    arrow.SUFFIXES,
    sheets.WORKBOOK_SUFFIXES,
    sheets.TEXT_SUFFIXES,
)


def in_folder(folder: Path) -> list[Path]:
    """Returns the tables at any depth. Of a LeRobot dataset, only its `data` counts."""
    root = folder / "data" if (folder / "meta" / "info.json").is_file() else folder
    hidden = (".", "~$", "__MACOSX")
    seen = [
        path
        for path in map(Path, in_order(map(str, root.rglob("*.*"))))
        if not any(part.startswith(hidden) for part in path.relative_to(root).parts)
    ]
    kinds = [[x for x in seen if x.suffix.lower() in kind and x.is_file()] for kind in _KINDS]
    found = next(filter(None, kinds), [])
    stems = {path.with_suffix("") for path in found}
    if left := [x.name for kind in kinds[:-1] for x in kind if x.with_suffix("") not in stems]:
        warn(f"These are not read: {', '.join(left[:5])}. To read them too, name {folder}/*.")
    return found


@contextlib.contextmanager
def _naming(name: object) -> Iterator[None]:
    try:
        yield
    except ItpoError as error:
        raise error if str(name) in str(error) else ItpoError(f"{name}: {error}") from None


def _tables(path: Path, naming: Naming, rewards: bool, notes: list[str]) -> list[Table]:
    """Returns a file's tables. In a workbook, each sheet that has the columns is one."""
    if arrow.recognises(path):
        return [arrow.ArrowTable(path)]
    is_workbook = path.suffix.lower() in sheets.WORKBOOK_SUFFIXES
    found: list[Table] = []
    errors: dict[str, ItpoError] = {}
    for sheet in sheets.workbook(path) if is_workbook else sheets.text(path):
        try:
            found.append(
                table_in(sheet, functools.partial(fields_of, naming=naming, rewards=rewards))
            )
        except ItpoError as error:
            errors[sheet.name] = error
    if not found and errors and (is_workbook or path.suffix.lower() in sheets.TEXT_SUFFIXES):
        raise next(iter(errors.values()))
    require(
        bool(found),
        f"{path} is not a whole HDF5, npz, Parquet, Arrow, workbook or CSV file with the columns "
        "that are needed (pickles are never opened). Replace it, unpack it, or save the arrays "
        "with numpy.savez or h5py.",
    )
    notes += [f"not read, as it lacks the columns: {name}" for name in errors]
    return found


def read(paths: Sequence[Path], naming: Naming, rewards: bool) -> Columns:
    pieces: dict[str, Columns] = {}
    notes, first = list[str](), Fields()
    for path in tqdm(paths, "reading tables", unit="file", delay=2):
        with _naming(path):
            for table in _tables(path, naming, rewards, notes):
                fields = _like(fields_of(table.names, naming, rewards, table.holds_numbers), first)
                if piece := _read(table, fields, rewards, guessed="observations" not in naming):
                    pieces[table.name], first = piece, first or fields
    require(bool(pieces), f"{paths[0]}: the table has no rows.")
    if repeats := _repeats(pieces):
        notes.append(f"counted once, as they repeat other files' rows: {', '.join(repeats[:5])}")
    names = [name for name in pieces if name not in repeats]
    columns = (
        episodic.join([pieces.pop(x) for x in names], names) if len(names) > 1 else pieces[names[0]]
    )
    columns.notes += notes
    return columns


def _like(fields: Fields, first: Fields) -> Fields:
    """Returns the fields, with the columns that the first file has too in that file's order."""
    return {k: first[k] if v and set(v) == set(first.get(k, ())) else v for k, v in fields.items()}


def _repeats(pieces: dict[str, Columns]) -> list[str]:
    """Returns the tables whose rows are all at the start of another, as a backup's are."""
    repeats: list[str] = []
    kept: dict[bytes, list[list[np.ndarray]]] = collections.defaultdict(list)
    for name, piece in sorted(pieces.items(), key=lambda item: -len(item[1])):
        own = [piece.arrays[field] for field in ("observations", "actions", "rewards")]
        alike = kept[b"".join(array[0].tobytes() for array in own)]
        same = functools.partial(np.array_equal, equal_nan=True)
        if any(all(map(same, own, (x[: len(piece)] for x in other))) for other in alike):
            repeats.append(name)
        else:
            alike.append(own)
    return repeats


def _read(table: Table, fields: Fields, rewards: bool, *, guessed: bool) -> Columns | None:
    numbers = [x for field, own in fields.items() if field not in ("episode", "step") for x in own]
    used = dict.fromkeys([*numbers, *fields.get("episode", ())])
    flags = [name for name in lerobot.FLAGS if name in table.names and name not in used]
    counts = collections.Counter(table.names)
    clocks = fields.get("step")
    if clocks is None:
        # An observed t is a temperature.
        free = (x for x in table.names if counts[x] == 1 and (x not in used or len(x) > 2))
        kinds = ((name, clock_kind(name)) for name in free)
        clocks = [
            x for x, kind in kinds if kind is not None or (x not in used and table.holds_dates(x))
        ]
    for name in used:
        require(counts[name] == 1, f"Two columns are called {name!r}. Rename one.")
    numbers = list(dict.fromkeys([*numbers, *flags]))
    others = dict.fromkeys([*fields.get("episode", ()), *clocks]).keys() - set(numbers)
    if (contents := table.read(numbers, others)) is None:
        return None
    arrays = contents.arrays
    if guessed:
        _drop_copies(fields, arrays)
    raw: dict[str, object] = {
        name: arrays[name] for name in clocks if not field_of(name) or name == "step"
    }
    for field, own in fields.items():
        if field == "episode":
            raw[field] = _episode_ids({name: arrays[name] for name in own})
            continue
        require(
            field in (*VECTORS, "step") or len(own) == 1,
            f"The {field} must be one column; got {', '.join(own)}. Name just one.",
        )
        # By its own name where that is a usual one, since `is_last` says more than its field.
        key = plain(own[0]) if own and field_of(own[0]) == field and "/" not in own[0] else field
        raw[key] = Parts((name, arrays[name]) for name in own)
    columns = read_columns(raw, rewards=rewards, where=contents.where)
    lerobot.read_flags(columns, {name: arrays[name] for name in flags})
    if contents.cuts is not None:
        columns.mark("cuts", contents.cuts)
    columns.notes += [f"{field} from: {', '.join(own)}" for field, own in fields.items() if own]
    read = {*flags, *clocks, *(name for own in fields.values() for name in own)}
    if unused := [name for name in table.names if name and name not in read]:
        columns.notes.append(f"columns not read: {', '.join(unused)}")
    return columns


def _drop_copies(fields: Fields, arrays: dict[str, np.ndarray]) -> None:
    """Leaves out the observed columns whose numbers are all in a wider one."""
    own = fields["observations"]
    wide = {
        name: {x.tobytes() for x in arrays[name].T.astype(np.float32)}
        for name in own
        if arrays[name].shape[1] > 1
    }
    for place, name in reversed(list(enumerate(own))) if wide else ():
        values = arrays[name].T.astype(np.float32)
        wider = (x for other, x in wide.items() if arrays[other].shape[1] > len(values))
        if np.ptp(values, axis=1).any() and any(
            x.issuperset(map(np.ndarray.tobytes, values)) for x in wider
        ):
            for field in fields.keys() & VECTORS[:2]:
                fields[field] = [*fields[field][:place], *fields[field][place + 1 :]]


def _episode_ids(columns: dict[str, np.ndarray]) -> np.ndarray:
    """Returns ids that rise as the log's own do."""
    ranks = []
    for name, values in columns.items():
        distinct, places = np.unique(values.ravel().astype(str), return_inverse=True)
        require(
            not {"", "nan", "None"} & set(distinct),
            f"The column {name!r} is empty in some rows. Give each row its episode.",
        )
        rank = {text: place for place, text in enumerate(in_order(distinct))}
        ranks.append(np.array([rank[text] for text in distinct])[places])
    return np.asarray(np.unique(np.column_stack(ranks), axis=0, return_inverse=True)[1].ravel())
