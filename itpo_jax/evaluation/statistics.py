"""Paired statistics."""

import numpy as np
import scipy
from numpy.typing import ArrayLike

from itpo_jax.evaluation.results import Interval


def paired_gain(base: ArrayLike, adapted: ArrayLike) -> Interval:
    """The mean difference with Student's 95% interval."""
    differences = np.subtract(adapted, base)
    mean = float(differences.mean())
    if len(differences) < 2:
        return Interval(mean=mean)
    half = float(scipy.stats.t.ppf(0.975, len(differences) - 1) * scipy.stats.sem(differences))
    return Interval(mean=mean, low=mean - half, high=mean + half)
