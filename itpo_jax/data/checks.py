"""What looks wrong in a log. Each finding names its cause and a remedy."""

from collections.abc import Iterator

import numpy as np

from itpo_jax.core.nets import stands_still
from itpo_jax.data import timing
from itpo_jax.data.columns import Columns
from itpo_jax.data.dataset import Dataset
from itpo_jax.data.repairs import marked_ends
from itpo_jax.envs.spaces import column_names

_FEWEST_ROWS = 50
_LEAST_VARIETY = 0.01  # of an action, over half its range, once the state has explained its part
_CODES = (99, 999, 9999, 99999, 999999, 99.9, 999.9, 9999.9, 32767, 32768, 65535, 2**31)
_BLOCK = 1 << 16


def check_columns(columns: Columns) -> Iterator[str]:
    """Before any row is set aside."""
    arrays = columns.arrays
    if len(columns) < _FEWEST_ROWS:
        return
    s, a = arrays["observations"], arrays["actions"]
    for field, names in {
        "observations": column_names(columns.layout),
        "actions": [f"action {i}" for i in range(a.shape[1])],
        "rewards": ["the reward"],
    }.items():
        for column, value, count in _sentinels(arrays[field].reshape(len(a), -1), field):
            yield (
                f"In {count:,} rows, {names[column]} is {value:g}, far from all its other values. "
                "If that stands for a missing value, remove those rows and end the episode there."
            )
    values = np.unique(a[:: 1 + len(a) // _BLOCK])
    counting = (np.diff(values) == 1).all() and values[0] in (-1, 0, 1)
    if 1 < len(values) <= min(32, len(a) // 10) and (columns.whole_actions or counting):
        yield (
            f"The actions look discrete: they are the whole numbers {values.astype(int).tolist()}. "
            "They are read as continuous, so the controller will give values in between. "
            "If they number choices, this method does not fit."
        )
    if not marked_ends(columns).mean() > 0.5 and (
        turns := timing.interleaving(s, a, arrays.get("next_observations"))
    ):
        yield (
            f"The rows look like {turns} interleaved environments: each leads to the one {turns} "
            "rows on. Put each environment's rows together, or add a column of episode ids."
        )


def _sentinels(values: np.ndarray, field: str) -> Iterator[tuple[int, float, int]]:
    """A column, an extreme value of it that stands apart, and how often it occurs."""
    blocks = [values[start : start + _BLOCK] for start in range(0, len(values), _BLOCK)]
    low, high = values.min(0), values.max(0)
    inner = [
        np.where((x == low) | (x == high), np.nan, x) for x in blocks[:: 1 + len(blocks) // 16]
    ]
    rest = np.concatenate(inner)
    for column in range(values.shape[1]):
        others = rest[~np.isnan(rest[:, column]), column].astype(float)
        if len(np.unique(others[:_BLOCK])) < 10:
            continue
        for value in (float(low[column]), float(high[column])):
            gap = max(others.min() - value, value - others.max()) / np.ptp(others)
            if gap < 3:
                continue
            count = int((values[:, column] == value).sum())
            code = np.isclose(abs(value), _CODES).any() or abs(value) > 1e15
            # A large reward for a goal or a crash is usual.
            if code or (gap > 10 and count > 1 and field != "rewards"):
                yield column, value, count


def still_columns(data: Dataset) -> list[str]:
    still = np.asarray(stands_still(data.observations))
    return [
        name for name, each in zip(column_names(data.spaces.layout), still, strict=True) if each
    ]


def check_dataset(data: Dataset, *, logged_rewards: bool) -> Iterator[str]:
    s, a, after, rewards = data.observations, data.actions, data.next_observations, data.rewards
    if len(data) < _FEWEST_ROWS:
        return
    # A reward for each step alive does teach something, where episodes can end.
    equal = np.ptp(rewards) == 0 and (rewards[0] == 0 or not data.terminals.any())
    if equal and np.ptp(a, axis=0).any():
        yield (
            f"All rewards are equal ({rewards[0]:g}), so no action is better than another. "
            "Check the column, or give a function with reward= or --reward."
        )
    low, high = np.array([data.spaces.action_low, data.spaces.action_high])
    reach = np.array([-a.min(0), a.max(0)])
    other_bounds = (np.abs(np.array([low, high]) - [[-1], [1]]) > 0.25).any()
    if other_bounds and not data.bounds_guessed and ((reach > 0.9) & (reach < 1 + 1e-6)).all():
        yield (
            f"The actions fill ±1, where the bounds are {low} to {high}. They may be scaled, as a "
            "replay buffer keeps them. If so, bring them back to the environment's units."
        )
    ends = data.episode_ends()
    if timing.actions_are_late(s, a, ends, after):
        yield (
            "The actions look one row late: a step follows from the next row's action, and not "
            "from its own. Move them up a row, and the rewards too if they were logged with them."
        )
    elif logged_rewards and timing.rewards_are_late(s, a, after, rewards, ends):
        yield (
            "The rewards look one row late: a step explains the next row's reward better than its "
            "own. Move them up a row, or give a function with reward= or --reward."
        )
    if len(data) >= 500 and (variety := action_variety(data).max()) < _LEAST_VARIETY:
        yield (
            f"There is too little variety in the actions to learn their effect: given the state, "
            f"they vary by {variety:.2%} of half their range. Log with some noise on the actions."
        )


def action_variety(data: Dataset) -> np.ndarray:
    """Each action's spread for a given state, at most, with the bounds at ±1."""
    rows = timing.spread_out(np.arange(len(data)))
    actions = data.spaces.to_unit(data.actions[rows])
    return np.asarray(np.sqrt(timing.unexplained(data.observations[rows], actions)))
