"""Finds where a log's episodes end, and which rows have a true successor."""

import numpy as np

from itpo_jax.core.errors import require, warn
from itpo_jax.data.columns import END_FLAGS, Columns
from itpo_jax.data.dataset import Transitions
from itpo_jax.data.timing import ages_of
from itpo_jax.envs.coordinates import Coordinates

_MAZE_STRIDE = 2.0  # the ant covers well under this in one step; a cell is 4 wide
_JUMP_FACTOR = 20.0
_SAMPLE = 256
_BLOCK = 1 << 16  # rows compared at a time, to keep temporaries small


def to_transitions(
    columns: Columns, coordinates: Coordinates, *, body: str | None, step_limit: int | None
) -> Transitions:
    """Consumes `columns`. `body` and `step_limit` are the task's, where they are known."""
    arrays, notes, none = columns.arrays, columns.notes, np.zeros(len(columns), bool)
    stored, successors = "next_observations" in arrays, columns.successors()
    flagged = any(arrays[name].any() for name in arrays.keys() & {*END_FLAGS, "episode_starts"})
    observations, _ = arrays.pop("observations"), arrays.pop("next_observations", None)
    s, after = coordinates.encode(observations), coordinates.encode(successors)
    joined, cuts = _leads_to_next_row(observations, successors), arrays.get("cuts", none)
    terminals, timeouts = _flags(columns, stored, step_limit)

    jumps, passes_through = none.copy(), columns.ends_marked
    if not columns.exact:
        ordinary = ~(terminals | timeouts | cuts) & joined
        if body == "antmaze":
            jumps = (np.abs(after[:, :2] - s[:, :2]) > _MAZE_STRIDE).any(1)
        elif not (stored and flagged):
            jumps = _jumps(s, after, ordinary, broad=stored) & joined & ~cuts
            jumps &= ~_follow_actions(jumps & ordinary, arrays["actions"])
            if timeouts[:-1].any():  # the log marks its resets, so another must look like them
                rows, starts = np.flatnonzero(jumps), s[np.append(True, ~ordinary[:-1])]
                jumps[rows] = _land_on_starts(s, after, rows, ordinary, starts[:_SAMPLE])
        passes_through |= body == "antmaze" or (
            body is None and _come_in_runs(terminals, joined & ~jumps & ~cuts)
        )
    resets = terminals & (not passes_through)
    if (inside := terminals & ~timeouts).any() and passes_through:
        notes.append(
            f"{inside.sum():,} terminal rows lie inside trajectories, as in AntMaze: "
            "they stop the critic's bootstrap but do not end an episode"
        )

    marked = resets | timeouts
    unknown = arrays.get("unknown", none) | (cuts & joined)
    if not stored:
        unknown |= marked | ~joined
    elif not columns.exact:
        # Some writers store the next episode's first state as the successor of an episode's last
        # row. That is a habit of the writer, so the majority decides for all such rows.
        starts = s[np.append(True, (marked | ~joined)[:-1])][:_SAMPLE]
        for kind, trusts_join in ((resets, True), (timeouts, False)):
            last = np.flatnonzero(kind & ~unknown)[:_SAMPLE]
            reset_like = _land_on_starts(s, after, last, ~marked, starts)
            if 2 * (reset_like | (trusts_join & joined[last])).sum() >= len(last):
                unknown |= kind
    del s, after
    jumps &= ~unknown & (joined | ~marked)
    unknown |= jumps
    ends = marked | jumps | cuts | ~joined

    keep = ~unknown | terminals
    require(
        bool(keep.any()),
        "No row has a known successor or a terminal flag. Add 'next_observations' to the data.",
    )
    for count, what in (
        ((~keep & ~jumps).sum(), "rows set aside: an episode is cut there with no successor"),
        ((~keep & jumps).sum(), "rows set aside: the state jumps with no flag, as at a reset"),
        ((keep & unknown).sum(), "terminal rows have no true successor: not for the world model"),
    ):
        if count:
            notes.append(f"{count:,} {what}")

    actions, rewards = arrays.pop("actions"), arrays.pop("rewards")
    last = ends & ~arrays.get("stalls", none)
    returns = np.bincount(np.cumsum(last) - last, weights=rewards)
    kept = np.flatnonzero(keep)
    next_actions = actions[kept + ~ends[kept]]
    if unknown.any():
        # One at a time, so that each original is freed before the next copy is made.
        successors = successors[kept]
        observations = observations[kept]
        successors[unknown[kept]] = observations[unknown[kept]]
    return Transitions(
        observations=observations,
        actions=actions[kept],
        rewards=rewards[kept],
        next_observations=successors,
        terminals=terminals[kept],
        has_next=~unknown[kept],
        next_actions=next_actions,
        episode_returns=returns,
        rows_read=columns.rows_read,
        notes=tuple(notes),
    )


def _restarts(columns: Columns) -> bool:
    arrays = columns.arrays
    return "stalls" in arrays and bool((arrays["cuts"] & ~arrays["stalls"]).any())


def _flags(columns: Columns, stored: bool, step_limit: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Returns terminals and other ends, from whichever flags the log has."""
    arrays, notes = columns.arrays, columns.notes
    none, ends = np.zeros(len(columns), bool), arrays.get("episode_ends")
    if "episode_starts" in arrays:
        ends = np.append(arrays["episode_starts"][1:], False) | (none if ends is None else ends)
    terminals, timeouts, dones = (arrays.get(key) for key in ("terminals", "timeouts", "dones"))
    if terminals is None and dones is not None:
        if timeouts is None:
            timeouts = _dones_that_time_out(dones, ends, step_limit, notes)
        terminals = dones & ~timeouts
    if terminals is None:
        terminals = none
        message = "The data has no 'terminals' or 'dones', so no row counts as terminal"
        if ends is None and not columns.timed:
            warn(f"{message}. If episodes can fail or finish, add that flag.")
        else:
            notes.append(message.removeprefix("The data has "))
    if dones is not None:
        timeouts = (none if timeouts is None else timeouts) | (dones & ~terminals)
    if ends is not None:
        others = ends if columns.ends_marked else ends & ~terminals
        timeouts = (none if timeouts is None else timeouts) | others
    # A clock that starts again has shown the resets.
    if timeouts is None and not stored and not _restarts(columns):
        if step_limit is None and not columns.timed:
            warn(
                "The data has neither 'timeouts' nor 'next_observations', so a reset after a time "
                "limit is seen only where the state jumps far. If there are any, add either."
            )
        elif step_limit is not None:
            timeouts = (_steps_so_far(terminals) % step_limit == 0) & ~terminals
            notes.append(f"no 'timeouts': episodes are cut at the task's {step_limit} steps")
    return terminals, none if timeouts is None else timeouts


def _dones_that_time_out(
    dones: np.ndarray, ends: np.ndarray | None, step_limit: int | None, notes: list[str]
) -> np.ndarray:
    steps = _steps_so_far(dones if ends is None else dones | ends)
    timeouts = dones & (steps == step_limit)
    if timeouts.any():
        notes.append(f"{timeouts.sum():,} 'dones' at the task's step limit are read as time-outs")
    lengths = steps[dones & ~timeouts]
    if len(lengths) > 1 and (lengths == lengths.max()).sum() > max(1, len(lengths) // 4):
        timeouts |= dones & (steps == lengths.max())
        notes.append(
            f"many 'dones' come at exactly {lengths.max()} steps, and none later: those are read "
            "as time-outs (a flag called 'terminals' would be taken at its word)"
        )
    return np.asarray(timeouts)


def _steps_so_far(ends: np.ndarray) -> np.ndarray:
    """Returns each row's place in its episode, from 1."""
    return np.asarray(ages_of(ends) + 1)


def _leads_to_next_row(observations: np.ndarray, successors: np.ndarray) -> np.ndarray:
    joined = np.zeros(len(observations), bool)
    for start in range(0, len(observations) - 1, _BLOCK):
        following = observations[start + 1 : start + 1 + _BLOCK]
        block = slice(start, start + len(following))
        joined[block] = (successors[block] == following).all(1)
    return joined


def _come_in_runs(terminals: np.ndarray, smooth: np.ndarray) -> bool:
    """Returns whether most terminal rows sit in runs along which the state moves on as usual."""
    linked = terminals[:-1] & terminals[1:] & smooth[:-1]
    in_run = np.append(linked, False) | np.append(False, linked)
    return bool(2 * in_run.sum() > terminals.sum()) and not terminals.all()


def _some(rows: np.ndarray) -> np.ndarray:
    """Returns the indices of an evenly spread sample of the marked rows."""
    return np.flatnonzero(rows)[:: 1 + len(rows) // _BLOCK]


def _land_on_starts(
    observations: np.ndarray,
    successors: np.ndarray,
    rows: np.ndarray,
    ordinary: np.ndarray,
    starts: np.ndarray,
) -> np.ndarray:
    """Returns which of `rows` take an unusually long step that ends nearer an episode's start."""
    sample = _some(ordinary)
    if not len(sample):
        return np.zeros(len(rows), bool)
    usual = successors[sample] - observations[sample]
    unit = np.abs(usual).mean(0) + 1e-6
    step = np.linalg.norm((successors[rows] - observations[rows]) / unit, axis=1)
    to_start = np.array(
        [np.linalg.norm((successors[x] - starts) / unit, axis=1).min() for x in rows]
    )
    return np.asarray(
        (step > 2 * np.median(np.linalg.norm(usual / unit, axis=1))) & (to_start < step)
    )


def _follow_actions(jumps: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """Returns the jumps that come with a change of the action, if chance cannot explain that."""
    if jumps.any():
        change = np.abs(np.diff(actions, axis=0, prepend=actions[:1]))
        moved = (change > 3 * np.quantile(change[:: 1 + len(change) // _BLOCK], 0.75, 0)).any(1)
        moved[0] = True  # nothing says what the action was before
        for _ in range(3):  # the response can take a few rows
            follows = jumps & moved
            if follows.sum() > 0.8 * jumps.sum() and moved.mean() ** follows.sum() < 1e-3:
                return np.asarray(follows)
            moved = moved | np.append(False, moved[:-1])
    return np.zeros_like(jumps)


def _jumps(s: np.ndarray, after: np.ndarray, ordinary: np.ndarray, *, broad: bool) -> np.ndarray:
    """Returns the rows whose step is far beyond the `ordinary` rows' steps.

    A `broad` jump also moves most columns unusually far, as a reset does.
    """
    if not len(sample := _some(ordinary)):
        return np.zeros(len(s), bool)
    steps = np.abs(after[sample] - s[sample])
    median, large = np.quantile(steps, [0.5, 0.95], axis=0, method="lower")
    moving = median > 0  # a value that mostly stands still, such as a switch, says nothing
    limit = np.where(moving, np.maximum(_JUMP_FACTOR * large, s[sample].std(0)), np.inf)
    blocks = (slice(start, start + _BLOCK) for start in range(0, len(s), _BLOCK))
    jumps = np.concatenate([(np.abs(after[block] - s[block]) > limit).any(1) for block in blocks])
    if broad and jumps.any():
        jumps[jumps] = (np.abs(after[jumps] - s[jumps]) > 3 * large)[:, moving].mean(1) > 0.5
    return jumps
