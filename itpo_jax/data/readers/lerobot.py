"""Reads LeRobot's flags.

`next.done` marks any end; `next.truncated` and `next.success` say which.
"""

from collections.abc import Mapping

import numpy as np

from itpo_jax.data.columns import Columns

FLAGS = ("next.done", "next.truncated", "next.success")


def read_flags(columns: Columns, found: Mapping[str, np.ndarray]) -> None:
    done, truncated, success = (found[x].ravel() == 1 if x in found else None for x in FLAGS)
    if done is None or columns.arrays.keys() & {"terminals", "dones"}:
        return
    terminals = np.zeros_like(done) if truncated is None else done & ~truncated
    columns.arrays["terminals"] = terminals if success is None else terminals | (done & success)
    # It can be set on an episode's last few rows, and only the last of those is the end.
    ends = done if truncated is None else done | truncated
    columns.end_at(ends & ~np.append(ends[1:], False))
    columns.ends_marked = True
