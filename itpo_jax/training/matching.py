"""Brings a log into the order of columns that a stored run has."""

import dataclasses

import numpy as np

from itpo_jax.core.migrate import unnamed_action_order
from itpo_jax.data.dataset import Dataset
from itpo_jax.envs.spaces import Spaces, places_of
from itpo_jax.run.record import Run


def arranged(data: Dataset, spaces: Spaces) -> Dataset:
    """Returns the log with those spaces, and each column where a part of its name is in them."""
    own = data.spaces
    observations, actions = np.arange(own.observation_size), np.arange(own.action_size)
    if sorted(own.layout) == sorted(spaces.layout):
        observations = places_of(spaces.layout, own.layout)
    names = spaces.action_names or unnamed_action_order(own.action_names)
    if sorted(names) == sorted(own.action_names) and len(set(names)) == own.action_size:
        actions = np.array([own.action_names.index(name) for name in names])
    return dataclasses.replace(data.rearranged(observations, actions), spaces=spaces)


def with_fingerprint(data: Dataset, spaces: Spaces, fingerprint: str) -> Dataset | None:
    """Returns the log with those spaces, if it has that fingerprint in its order or in theirs."""
    if data.fingerprint() == fingerprint:
        return dataclasses.replace(data, spaces=spaces)
    found = arranged(data, spaces)
    return found if found.fingerprint() == fingerprint else None


def as_trained(data: Dataset, run: Run) -> Dataset:
    """Returns the log as the run reads it."""
    if (data.spaces, data.fingerprint()) != (run.spaces, run.fingerprint):
        data = with_fingerprint(data, run.spaces, run.fingerprint) or data
    return dataclasses.replace(data, remember=run.remember) if run.remember else data
