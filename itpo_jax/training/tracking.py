"""Sends training metrics to TensorBoard or Weights & Biases, which are optional extras."""

import contextlib
import dataclasses
import importlib
import json
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from itpo_jax.core.digests import digest
from itpo_jax.core.errors import ItpoError, require_choice
from itpo_jax.run.record import open_run
from itpo_jax.store.files import replacing
from itpo_jax.store.location import Location
from itpo_jax.store.metrics import Row
from itpo_jax.training.driver import OnRow

_PACKAGES = {"tensorboard": "tensorboardX", "wandb": "wandb"}


def require_trackers(names: Sequence[str]) -> dict[str, Any]:
    for name in names:
        require_choice("log", name, _PACKAGES)
    try:
        return {name: importlib.import_module(_PACKAGES[name]) for name in names}
    except ImportError as error:
        raise ItpoError(
            f"--log needs {error.name}. Install itpo-jax with the extra of the tracker's name."
        ) from error


@contextlib.contextmanager
def trackers(names: Sequence[str]) -> Iterator[OnRow]:
    modules = require_trackers(names)
    boards: dict[Path, Any] = {}
    hosted: dict[Path, Any] = {}

    def on_row(folder: Path, row: Row) -> None:
        run, stage = folder.parent, folder.name
        scalars = {f"{stage}/{name}": value for name, value in row.items() if name != "step"}
        if "tensorboard" in modules:
            if run not in boards:
                boards[run] = modules["tensorboard"].SummaryWriter(str(run / "tensorboard"))
                stack.callback(Location(run / "tensorboard").upload)
                stack.callback(boards[run].close)
            for tag, value in scalars.items():
                boards[run].add_scalar(tag, value, row["step"])
            boards[run].flush()
        if "wandb" in modules:
            if run not in hosted:
                hosted[run] = _start_wandb(modules["wandb"], run)
                stack.callback(hosted[run].finish)
            hosted[run].define_metric(f"{stage}/*", step_metric=f"{stage}/step")
            hosted[run].log(scalars | {f"{stage}/step": row["step"]})

    with contextlib.ExitStack() as stack:
        yield on_row


def _start_wandb(wandb: Any, path: Path) -> Any:
    """Starts a run, which goes where WANDB_PROJECT, WANDB_MODE and the like say."""
    record = dataclasses.asdict(open_run(path).record())
    del record["versions"]
    # The same folder resumes the same hosted run.
    name = digest([json.dumps([f"{path.resolve()}", record]).encode()])
    kept = path / ".wandb-id"
    errors = []
    # W&B never takes the id of a deleted run again, so a second attempt has a new one.
    for id_ in (kept.read_text() if kept.exists() else name, uuid.uuid4().hex[:16]):
        try:
            options = {"config": record, "resume": "allow", "reinit": "create_new"}
            hosted = wandb.init(id=id_, name=path.name, dir=path, **options)
        except wandb.Error as error:
            errors.append(error)
            continue
        if errors:
            with replacing(kept) as file:
                file.write_text(id_)
        return hosted
    raise ItpoError(
        f"W&B did not start ({errors[-1]}). Run `wandb login`, or set WANDB_MODE=offline."
    ) from errors[-1]
