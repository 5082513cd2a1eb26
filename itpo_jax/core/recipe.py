"""Says how one trained part's settings follow from the preset and the dataset."""

import dataclasses
from collections.abc import Callable
from typing import Generic, TypeVar

from itpo_jax.core.settings import Changes, setting
from itpo_jax.core.types import Batch


@dataclasses.dataclass(frozen=True, kw_only=True)
class StageConfig:
    steps: int = setting(1, "updates", low=1)

    def check(self) -> None:
        """Refuses settings that are each in range, but wrong together."""


Config = TypeVar("Config", bound=StageConfig)


@dataclasses.dataclass(frozen=True, kw_only=True)
class DatasetFacts:
    """This is all that a preset may know about the data."""

    task: str = ""  # such as hopper-medium-v2
    antmaze: bool = False
    rows: int = 1
    columns: int = 0  # of an observation and an action together; 0 if that is not known
    return_range: float = 0.0  # from its worst episode to its best
    sparse: bool = False  # all that pays is a goal, which ends the episode

    @property
    def is_short(self) -> bool:
        return self.rows < 30_000

    @property
    def narrower(self) -> Changes:
        """Returns the width for a short log of a small plant. More units would fit its noise."""
        return {"width": 64} if 0 < self.columns <= 12 and self.is_short else {}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Recipe(Generic[Config]):
    """Each of these changes the one before. Names are those of `config`'s own fields."""

    config: Config  # the `paper` preset
    # For this task. It may also set the run's discount, reward_scale and reward_shift.
    published: Callable[[DatasetFacts], Changes] = lambda facts: {}
    small: Changes = dataclasses.field(default_factory=dict)  # over what `small` sets everywhere
    mid: Changes = dataclasses.field(default_factory=dict)  # over `small`, trained for longer
    alone: Changes = dataclasses.field(default_factory=dict)  # over `small`, with no ensemble
    for_data: Callable[[Config, DatasetFacts], Changes] = (
        lambda config, facts: {}
    )  # under those two only
    # For an agent or a planner: adds columns to the log's rows, which are in their order.
    prepare: Callable[[Config, Batch], Batch] = lambda config, rows: rows
