"""Defines a planner as `init`, and a `step` that returns an action with diagnostics."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from itpo_jax.core.errors import require
from itpo_jax.core.fit import FitState, Weights
from itpo_jax.core.flow import when
from itpo_jax.core.info import Info
from itpo_jax.core.recipe import Config, DatasetFacts, Recipe
from itpo_jax.core.settings import Changes, setting
from itpo_jax.core.types import Array, Key, Latent, Learner, Params, Recurrent, State, tree_map
from itpo_jax.planning.rollout import Model


class Planner(NamedTuple):
    """A planner is two pure functions, which are safe under `jit`, `vmap` and `shard_map`.

    Attributes:
      init: `key -> state`, at the start of an episode.
      step: `(state, observation) -> (state, action, info)`.
    """

    init: Callable[[Key], Any]
    step: Callable[[Any, Array], tuple[Any, Array, Info]]


@dataclasses.dataclass(frozen=True, kw_only=True)
class PlannerSettings:
    """Every planner takes these settings. A subclass gives its own defaults, and adds its own."""

    update: str = setting(
        "none",
        "ours, the paper's settings to the letter, or none of the policy's weights",
        choices=("guarded", "paper", "none"),
    )
    H: int = setting(5, "imagined steps")
    M: int = setting(4, "particles", low=1)
    chunk: int = setting(0, "particles imagined at a time; 0 is all (default: what fits)")


Own = TypeVar("Own", bound=PlannerSettings)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Problem:
    """This is what a trained run gives a planner."""

    model: Model
    params: Params  # the trained policy's
    action_size: int
    cost_unit: Array  # the logged rewards' deviation, or a goal's worth over the horizon
    start: Params | None = None  # the policy's weights, improved in imagination
    units: Params | None = None  # of the weights, for steps of the guarded update
    learned: tuple[Any, Weights] | None = None  # the planner's own stage: its settings and weights
    latent: Latent | None = None  # the agent's own model
    recurrent: Callable[[float | None], Recurrent] | None = None  # the agent, for a target return
    # Whether the plant has left the model, and the model that is corrected for it.
    corrected: tuple[Array, Model] | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Learned(Recipe[Config]):
    """A planner may bring models of its own, which are trained as one stage of its name."""

    learner: Callable[[Config], Learner[FitState]]
    decides: Callable[[Config], Changes] = lambda config: {}  # settings of the planner


@dataclasses.dataclass(frozen=True, kw_only=True)
class PlannerSpec(Generic[Own]):
    """This is a planner's line in the table of planners."""

    settings: Own  # the defaults
    build: Callable[[Own, Problem], Planner]
    from_paper: tuple[str, ...] = ("H", "M")  # what --update=paper takes from the paper's table
    unguarded: Changes = dataclasses.field(default_factory=dict)  # what it switches off
    learns: Learned[Any] | None = None
    agent: str | None = None  # the one in whose own model it plans
    is_base: bool = False  # it is how that agent acts, so there is nothing to compare it with
    # Its defaults for a run's preset and task, over `settings`.
    sized: Callable[[str, DatasetFacts], Changes] = lambda preset, facts: {}

    @property
    def has_own_model(self) -> bool:
        """Returns whether it is a system of its own, without our world model, value or guard."""
        return bool(self.learns or self.agent)


def either(flag: Array, first: Planner, second: Planner, action_size: int) -> Planner:
    """Returns a planner that steps as `first` if `flag`, and else as `second`, on one state."""

    def step(state: Any, observation: Array) -> tuple[Any, Array, Info]:
        def by(planner: Planner, found: Any) -> Any:
            state, action, info = planner.step(found[0], observation)
            return state, action, tree_map(jnp.float32, info)

        found = state, jnp.zeros(action_size), Info(*jnp.zeros(5))
        found = when(flag, functools.partial(by, first), found)
        return when(~flag, functools.partial(by, second), found)

    return Planner(second.init, step)


def require_sizes(H: int, E: int, M: int) -> None:
    require(H >= 0 and E >= 1 and M >= 1, f"Need H >= 0, E >= 1 and M >= 1; got {H}, {E} and {M}.")


def per_device(key: Key, tree: State) -> State:
    """Types a tree, under `shard_map`, as varying wherever the key or the first leaf does.

    The gradient for weights typed as shared would be summed over the devices' episodes.
    """
    either = (jax.random.key_data(key)[0] > 0) | (jax.tree.leaves(tree)[0].ravel()[0] > 0)
    return tree_map(lambda x: jnp.where(either, x, x), tree)
