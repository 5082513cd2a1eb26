"""Reads robomimic's HDF5, with a group for each demonstration."""

import re
from collections.abc import Mapping
from typing import Any

from itpo_jax.core.errors import require
from itpo_jax.data.columns import Columns, renamed
from itpo_jax.data.names import Naming, field_of, in_order
from itpo_jax.data.readers import episodic
from itpo_jax.envs.spaces import leaves

# Not `states`, which are the simulator's own.
_KEYS = ("obs", "next_obs", "actions", "rewards", "dones")


def recognises(raw: Mapping[str, Any], naming: Naming) -> bool:
    demos = raw.get("data")
    return isinstance(demos, Mapping) and any(str(name).startswith("demo_") for name in demos)


def _inside_a_demo(naming: Naming, names: list[str]) -> Naming:
    """A key may be given as `data/demo_0/obs/object`, as `obs/object` or as `object`."""
    tops = {name.partition("/")[0] for name in names}

    def own(field: str | None, pattern: str) -> str:
        pattern = re.sub(r"^/?data/demo_[^/]*/", "", pattern)
        group = {"observations": "obs/", "next_observations": "next_obs/"}.get(field or "", "")
        path = pattern if pattern.partition("/")[0] in tops else group + pattern
        return f"{path}/*" if any(name.startswith(f"{path}/") for name in names) else path

    return {
        key: [
            own(field_of(key), str(x)) for x in ([given] if isinstance(given, str | int) else given)
        ]
        for key, given in naming.items()
    }


def read(raw: Mapping[str, Any], naming: Naming, rewards: bool) -> Columns:
    demos = [leaves(raw["data"][x]) for x in in_order(raw["data"]) if x.startswith("demo_")]
    images = [name for name, array in demos[0].items() if len(array.shape) > 2]
    names = [name for name in demos[0] if name not in images]
    require(
        any(name.partition("/")[0] == "obs" for name in demos[0])
        or "observations" in map(field_of, naming),
        "This robomimic file has the simulator's states, and no observations yet. Add them with "
        "robomimic's dataset_states_to_obs.py, or read the states: --columns.observations=states.",
    )
    naming = _inside_a_demo(naming, names)
    episodes = []
    for demo in demos:
        chosen = renamed({name: x for name, x in demo.items() if name not in images}, naming)
        wanted = (*_KEYS, *map(field_of, naming), "next_observations")
        episodes.append({k: x for k, x in chosen.items() if k.partition("/")[0] in wanted})
    columns = episodic.read(episodes, rewards)
    # Its `dones` mark success, which can last for many steps.
    if "dones" in columns.arrays:
        columns.arrays["terminals"] = columns.arrays.pop("dones")
    columns.ends_marked, columns.exact = True, "next_observations" in columns.arrays
    columns.in_step = True
    if shown := [name.removeprefix("obs/") for name in images if name.startswith("obs/")]:
        columns.notes.append(f"images are left out: {', '.join(shown)}")
    return columns
