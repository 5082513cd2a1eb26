"""Builds OGBench's single-task environments (Park et al., arXiv:2410.20092) by its own package."""

import contextlib
import importlib
import re
import threading
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import gymnasium
import numpy as np

from itpo_jax.core.errors import ItpoError, require

PREFIX = "ogbench/"
_SINGLE_TASK = re.compile(r"[a-z0-9-]+-singletask(-task\d)?-v\d+")
_GLOBAL_GENERATOR = threading.Lock()


def task_name(name: str) -> str | None:
    """Returns our name for an OGBench dataset, given with or without the prefix, or else None."""
    own = name.removeprefix(PREFIX)
    if own == name and not _SINGLE_TASK.fullmatch(own):
        return None
    require(
        bool(_SINGLE_TASK.fullmatch(own)) and not own.startswith(("visual-", "powderworld-")),
        f"Of OGBench, only single-task sets with state observations are known, such as {PREFIX}"
        f"antmaze-large-navigate-singletask-task1-v0; got {name}.",
    )
    return PREFIX + own


def package() -> ModuleType:
    try:
        return importlib.import_module("ogbench")
    except ImportError as error:
        raise ItpoError("OGBench's tasks need itpo-jax's `ogbench` extra. Install it.") from error


class _Seeded(gymnasium.Wrapper):
    """Makes an episode follow from its seed, so that two policies can be paired.

    OGBench draws from NumPy's global generator and from the action space, which no seed reaches.
    """

    def __init__(self, env: gymnasium.Env) -> None:
        super().__init__(env)
        self._state: Any = np.random.MT19937().state

    @contextlib.contextmanager
    def _drawing(self) -> Iterator[None]:
        with _GLOBAL_GENERATOR:
            users = np.random.get_state()  # noqa: NPY002
            np.random.set_state(self._state)  # noqa: NPY002
            try:
                yield
            finally:
                self._state = np.random.get_state()  # noqa: NPY002
                np.random.set_state(users)  # noqa: NPY002

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        if seed is not None:
            self._state = np.random.MT19937(seed).state
            self.env.action_space.seed(seed)
        with self._drawing():
            return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> Any:
        draws = self.spec is not None and "teleport" in self.spec.id
        with self._drawing() if draws else contextlib.nullcontext():
            return self.env.step(action)


def make(name: str, **kwargs: Any) -> gymnasium.Env:
    return _Seeded(
        package().make_env_and_datasets(name.removeprefix(PREFIX), env_only=True, **kwargs)
    )
