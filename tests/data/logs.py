"""P, a small clean log of Pendulum-v1, in which the tests plant faults."""

import functools

import gymnasium
import numpy as np

NAMES = ("observations", "actions", "rewards", "next_observations", "terminals", "timeouts")
LAST = np.arange(600) % 50 == 49


def pendulum(act=None):
    """12 episodes of 50 steps, with uniform actions unless `act(s, rng)` gives them."""
    rng, rows = np.random.default_rng(0), []
    with gymnasium.make("Pendulum-v1") as env:
        for step in range(600):
            if step % 50 == 0:
                s, _ = env.reset(seed=step // 50)
            a = np.float32(act(s, rng) if act else rng.uniform(-2, 2, 1)).clip(-2, 2)
            after, reward, *_ = env.step(a)
            rows.append((s, a, np.float32(reward), after, False, LAST[step]))
            s = after
    return dict(zip(NAMES, map(np.array, zip(*rows, strict=True)), strict=True))


_P = functools.cache(pendulum)


def full():
    return {name: column.copy() for name, column in _P().items()}


def bare():
    return {name: full()[name] for name in NAMES[:3]}


def episodes(rows=None):
    rows = rows or full()
    return [{k: v[start : start + 50] for k, v in rows.items()} for start in range(0, 600, 50)]


def transitions(observations, actions, rewards, next_observations, **_):
    return {row.tobytes() for row in np.c_[observations, actions, rewards, next_observations]}


def assert_true(data, count, episodes=12):
    """It has that many transitions, and P holds each."""
    found = transitions(**{name: getattr(data, name)[data.has_next] for name in NAMES[:4]})
    assert found <= transitions(**full())
    assert (data.has_next.sum(), len(found), len(data.episode_returns)) == (count, count, episodes)


def heater():
    """H: 600 rows, 10 s apart, with a new action on every fifth."""
    s, rows = np.array([20.0, 20.0]), []
    for row, action in enumerate(np.repeat(np.random.default_rng(0).uniform(0, 100, 120), 5)):
        rows.append([10 * row, *s, action, -abs(s[1] - 40)])
        s[0] += 0.05 * (20 - s[0]) + 0.02 * action
        s[1] += 0.05 * (s[0] - s[1])
    return dict(
        zip(("time", "obs_0", "obs_1", "action", "reward"), np.transpose(rows), strict=True)
    )


def steps_of(log):
    """The transitions of a Dataset, or of the heater's columns."""
    if isinstance(log, dict):
        s = np.c_[log["obs_0"], log["obs_1"]]
        columns = s[:-1], log["action"][:-1], log["reward"][:-1], s[1:]
    else:
        columns = (getattr(log, name)[log.has_next] for name in NAMES[:4])
    return transitions(*map(np.float32, columns))


def csv(path, columns):
    lines = [",".join(map(str, row)) for row in (columns, *zip(*columns.values(), strict=True))]
    path.write_text("\n".join(lines) + "\n")
    return path
