"""Loads an OGBench single-task dataset, with the rewards that its package gives for the task."""

import os
import re
from pathlib import Path

from itpo_jax.core.errors import ItpoError
from itpo_jax.data.columns import Columns, read_columns
from itpo_jax.data.download import require_online
from itpo_jax.envs import ogbench
from itpo_jax.envs.tasks import Task


def read(task: Task) -> Columns:
    """Returns the training rows, which the package downloads if they are not in its cache."""
    name = task.name.removeprefix(ogbench.PREFIX)
    folder = Path(os.environ.get("ITPO_OGBENCH_DIR") or "~/.ogbench/data").expanduser()
    stem = re.sub(r"-singletask(-task\d)?", "", name)
    files = [folder / f"{stem}{part}.npz" for part in ("", "-val")]
    with task.make() as env:
        try:
            if not all(path.exists() for path in files):
                require_online()
            rows, _ = ogbench.package().make_env_and_datasets(
                name, dataset_dir=str(folder), dataset_only=True, cur_env=env
            )
        except Exception as error:  # from the network, or from a damaged file
            raise ItpoError(
                f"Cannot load {task.name}: {error} Put OGBench's {files[0].name} and "
                f"{files[1].name} in {folder}."
            ) from error
    # There, `terminals` marks a trajectory's end, and `masks` is 0 while the task is solved.
    ends, solved = rows.pop("terminals") > 0, rows.pop("masks") == 0
    columns = read_columns(rows | {"terminals": solved})
    columns.end_at(ends)
    columns.exact = columns.in_step = columns.ends_marked = True
    return columns
