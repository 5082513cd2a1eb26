"""robomimic's HDF5, with a group for each demonstration."""

from collections.abc import Mapping
from typing import Any

from itpo_jax.data.columns import Columns, in_order
from itpo_jax.data.readers import episodic

# Not `states`, which are the simulator's own.
_KEYS = ("obs", "next_obs", "actions", "rewards", "dones")


def recognises(raw: Mapping[str, Any]) -> bool:
    demos = raw.get("data")
    return isinstance(demos, Mapping) and any(str(name).startswith("demo_") for name in demos)


def _vectors(group: Any) -> Any:
    if not isinstance(group, Mapping):
        return group
    return {name: array for name, array in group.items() if len(array.shape) < 3}


def read(raw: Mapping[str, Any], rewards: bool) -> Columns:
    demos = [raw["data"][name] for name in in_order(raw["data"]) if name.startswith("demo_")]
    episodes = [{key: _vectors(demo[key]) for key in _KEYS if key in demo} for demo in demos]
    columns = episodic.read(episodes, rewards)
    # Its `dones` mark success, which can last for many steps.
    if "dones" in columns.arrays:
        columns.arrays["terminals"] = columns.arrays.pop("dones")
    columns.ends_marked, columns.exact = True, "next_observations" in columns.arrays
    observed = demos[0]["obs"]
    if isinstance(observed, Mapping) and (images := observed.keys() - _vectors(observed).keys()):
        columns.notes.append(f"images are left out: {', '.join(sorted(images))}")
    return columns
