"""Finds what looks wrong in a log. Each finding names its cause and a remedy."""

from collections.abc import Iterator

import numpy as np

from itpo_jax.core.nets import stands_still
from itpo_jax.data import timing
from itpo_jax.data.columns import Columns
from itpo_jax.data.dataset import Dataset
from itpo_jax.envs.spaces import column_names

_FEWEST_ROWS = 50
_LEAST_VARIETY = 0.01  # of an action, over half its range, once the state has explained its part
_BLOCK = 1 << 16


def check_columns(columns: Columns) -> Iterator[str]:
    a = columns.arrays["actions"]
    values = np.unique(a[:: 1 + len(a) // _BLOCK])
    counting = (np.diff(values) == 1).all() and values[0] in (-1, 0, 1)
    few = len(a) >= _FEWEST_ROWS and 1 < len(values) <= min(32, len(a) // 10)
    if few and (columns.whole_actions or counting):
        yield (
            f"The actions look discrete: they are the whole numbers {values.astype(int).tolist()}. "
            "They are read as continuous, so the controller will give values in between. "
            "If they number choices, this method does not fit."
        )


def still_columns(data: Dataset) -> list[str]:
    still = np.asarray(stands_still(data.observations))
    still[list(dict(data.spaces.coordinates.offsets))] = False
    return [
        name for name, each in zip(column_names(data.spaces.layout), still, strict=True) if each
    ]


def check_dataset(data: Dataset, history: int) -> Iterator[str]:
    """Yields what looks wrong, given that the controller will keep so many earlier steps."""
    a, rewards = data.actions, data.rewards
    if len(data) < _FEWEST_ROWS:
        return
    # A reward for each step alive does teach something, where episodes can end.
    equal = np.ptp(rewards) == 0 and (rewards[0] == 0 or not data.terminals.any())
    if equal and np.ptp(a, axis=0).any():
        yield (
            f"All rewards are equal ({rewards[0]:g}), so no action is better than another. "
            "Check the column, or give a function with reward= or --reward."
        )
    names = data.spaces.action_names or [f"action {i}" for i in range(a.shape[1])]
    for action, rows in timing.delays(
        data.states, a, data.next_states, data.episode_ends()
    ).items():
        if rows <= history:
            continue
        seconds = f" ({rows * data.spaces.period:.3g} s)" if data.spaces.period else ""
        yield (
            f"There is a delay of {rows} row{'s' * (rows > 1)}{seconds} before {names[action]} has "
            "its effect, so one row is not a whole state. Add that many of its earlier values to "
            "the observation."
        )
    if len(data) >= 500 and not is_dithered(data):
        yield (
            "There is too little variety in the actions to be sure of their effect: feedback "
            f"decides one to within {_LEAST_VARIETY:.0%} of half its range. The controller will be "
            "more cautious, and will not follow a change. Log with some noise on the actions."
        )


def is_dithered(data: Dataset) -> bool:
    """Returns whether each action has noise, which alone tells its effect from a disturbance's."""
    s = data.states[:, : data.spaces.structure.present]
    noise = timing.dither(s, data.spaces.to_unit(data.actions), data.episode_ends())
    return bool((noise[data.spaces.moves] >= _LEAST_VARIETY).all())


def action_variety(data: Dataset) -> np.ndarray:
    """Returns an upper bound on each action's spread for a given state, with the bounds at ±1."""
    return timing.variety(data.states, data.spaces.to_unit(data.actions))
