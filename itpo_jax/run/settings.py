"""Gathers every training setting."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from itpo_jax.agents import AGENTS, own
from itpo_jax.core.errors import require
from itpo_jax.core.recipe import Config, Recipe, StageConfig
from itpo_jax.core.settings import declared, setting
from itpo_jax.core.tables import Derived
from itpo_jax.planning import LEARNED, value
from itpo_jax.world import DEFAULT_SAMPLERS, SAMPLERS, ensemble_fit, reward, survival

OWN = "own"  # the agent's name in a run of a user's own policy


def _recipes() -> dict[str, Recipe[Any]]:
    shared: dict[str, Recipe[Any]] = {
        OWN: own.RECIPE,
        "reward": reward.RECIPE,
        "survival": survival.RECIPE,
        "ensemble": ensemble_fit.RECIPE,
        "judge": ensemble_fit.RECIPE,
        "value": value.RECIPE,
    }
    names = [*AGENTS, *shared, *SAMPLERS, *LEARNED]
    twice = ", ".join(sorted({name for name in names if names.count(name) > 1}))
    require(not twice, f"Two stages of a run would have the name {twice}. Rename the added one.")
    return {**AGENTS, **shared, **SAMPLERS, **LEARNED}


RECIPES = Derived(_recipes)


def optional_stages() -> set[str]:
    """Returns the stages that a run has only if they are asked for by name."""
    return {*LEARNED, *SAMPLERS} - {*DEFAULT_SAMPLERS}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """The defaults are the `paper` preset on Gym-MuJoCo."""

    discount: float = setting(0.99, "of the critic and of imagined rollouts", high=1)
    reward_scale: float = setting(1.0, "of the critic's and the imagined rewards", low=1e-12)
    reward_shift: float = setting(0.0, "added to them after that scaling", low=-math.inf)
    precision: str = setting(
        "default",
        "of the matmuls: the backend's own, or full float32",
        choices=("default", "highest"),
    )
    held_out: float = setting(0.05, "share of rows that validate the world model", high=0.5)
    evaluations: int = setting(0, "times that the agent really plays as it trains", high=20)
    evaluation_episodes: int = setting(10, "episodes that it plays each time", low=1)
    stages: Mapping[str, StageConfig] = dataclasses.field(
        default_factory=lambda: {name: recipe.config for name, recipe in RECIPES.items()}
    )

    def of(self, stage: str, kind: type[Config]) -> Config:
        config = self.stages[stage]
        assert isinstance(config, kind)
        return config


TRAINING = Derived(lambda: declared(Settings()))


def concerns(name: str, agent: str) -> bool:
    """Returns whether a setting has a bearing on a run of this agent."""
    return name.partition(".")[0] not in {*AGENTS, OWN} - {agent}
