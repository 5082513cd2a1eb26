"""Plays Decision Transformer, which reads a window of its own steps and plans nothing."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp

from itpo_jax.core.errors import require
from itpo_jax.core.info import Info
from itpo_jax.core.settings import numbers_in, setting
from itpo_jax.core.types import Array
from itpo_jax.planning.planner import Planner, PlannerSettings, PlannerSpec, Problem, per_device


@dataclasses.dataclass(frozen=True, kw_only=True)
class DtSettings(PlannerSettings):
    H: int = 0
    M: int = 1
    target_return: str = setting(
        "", "that Decision Transformer is asked for (default: the run's)", low=-math.inf
    )


def _build(settings: DtSettings, run: Problem) -> Planner:
    assert run.recurrent
    given = numbers_in(settings.target_return).tolist()
    require(len(given) <= 1, "--target_return takes one number.")
    policy = run.recurrent(given[0] if given else None)

    def step(memory: Any, s: Array) -> tuple[Any, Array, Info]:
        memory, action = policy.step(memory, s)
        return memory, action, Info(jnp.float32(jnp.nan), *jnp.zeros(4))

    return Planner(lambda key: per_device(key, policy.init()), step)


SPEC = PlannerSpec(settings=DtSettings(), build=_build, agent="dt", is_base=True)
