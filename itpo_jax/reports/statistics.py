"""Computes Agarwal et al.'s statistics (arXiv:2108.13264). A task is an array of its runs."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy

from itpo_jax.reports.text import Value

_RESAMPLES = 2000


def mean(*tasks: np.ndarray, axis: int = -1) -> np.ndarray:
    """Returns the mean of the tasks' means, so that each task counts once."""
    return np.asarray(np.mean([task.mean(axis) for task in tasks], 0))


def iqm(*tasks: np.ndarray, axis: int = -1) -> np.ndarray:
    """Returns the mean of the middle half of all runs."""
    return np.asarray(scipy.stats.trim_mean(np.concatenate(tasks, axis), 0.25, axis))


def improvement(*tasks: np.ndarray, axis: int = -1) -> np.ndarray:
    """Returns the probability that a run of X beats one of Y on a random task. A tie counts half.

    The arrays are X's and Y's for the first task, then for the second, and so on.
    """
    runs = [np.moveaxis(task, axis, -1) for task in tasks]
    pairs = zip(runs[::2], runs[1::2], strict=True)
    signs = [np.sign(x[..., :, None] - y[..., None, :]).mean((-2, -1)) for x, y in pairs]
    return np.asarray((1 + np.mean(signs, 0)) / 2)


def _interval(statistic: Callable[..., np.ndarray], tasks: Sequence[np.ndarray]) -> np.ndarray:
    """Returns 95% bounds from resampling each task's runs on their own, or NaN if one has one."""
    if min(map(len, tasks)) < 2:
        return np.full((2, *np.shape(statistic(*tasks))), np.nan)
    rng = np.random.default_rng(0)
    drawn = [rng.choice(task, (_RESAMPLES, len(task))) for task in tasks]
    return np.asarray(np.percentile(statistic(*drawn), [2.5, 97.5], axis=-1))


def stratified(statistic: Callable[..., np.ndarray], tasks: Sequence[np.ndarray]) -> list[Value]:
    """Returns the statistic with its 95% interval, if it has one."""
    bounds = _interval(statistic, tasks).tolist()
    return [float(statistic(*tasks)), *(None if np.isnan(x) else x for x in bounds)]


def profile(tasks: Sequence[np.ndarray], thresholds: np.ndarray) -> np.ndarray:
    """Returns the share of runs above each threshold, then its two bounds, as [3, thresholds]."""

    def above(*own: np.ndarray) -> np.ndarray:
        return mean(*(np.less.outer(thresholds, task) for task in own))

    return np.vstack([above(*tasks), _interval(above, tasks)])
