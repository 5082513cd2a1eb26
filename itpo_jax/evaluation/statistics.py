"""Computes paired statistics."""

import numpy as np
import scipy
from numpy.typing import ArrayLike

from itpo_jax.evaluation.results import Interval


def paired_gain(base: ArrayLike, adapted: ArrayLike) -> Interval:
    """Returns the mean difference with Student's 95% interval."""
    differences = np.subtract(adapted, base)
    mean = float(differences.mean())
    if len(differences) < 2:
        return Interval(mean=mean)
    if np.ptp(differences) <= 1e-9 * abs(mean):  # SciPy warns of a spread that is only rounding
        return Interval(mean=mean, low=mean, high=mean)
    low, high = scipy.stats.ttest_1samp(differences, 0).confidence_interval(0.95)
    return Interval(mean=mean, low=float(low), high=float(high))
