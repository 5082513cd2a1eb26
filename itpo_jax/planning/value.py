"""Defines V(s) and the fine-tuned policy by their settings and weights."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from flax import struct

from itpo_jax.core.kernels import silu
from itpo_jax.core.nets import MLP, Standardizer, run
from itpo_jax.core.recipe import DatasetFacts, Recipe, StageConfig
from itpo_jax.core.settings import Changes, setting
from itpo_jax.core.types import Array, Params
from itpo_jax.planning.context import Conditioned, Context, in_context
from itpo_jax.planning.rollout import (
    Model,
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ValueConfig(StageConfig):
    """None of this is in the paper. Costs are in standard deviations of the logged reward."""

    steps: int = setting(5_000, "updates", low=1)
    width: int = setting(256, "units per hidden layer", low=1)
    depth: int = setting(3, "hidden layers", low=1)
    batch_size: int = setting(1024, "imagined chains", low=1)
    learning_rate: float = setting(2e-3, "Muon's first rate for the value")
    policy_learning_rate: float = setting(1e-3, "the same for the policy; 0 keeps the base policy")
    # A faster target soon expects failure everywhere, and the policy then has no slope to climb.
    polyak: float = setting(0.02, "rate at which the target follows", high=1)
    action_noise: float = setting(0.1, "standard deviation, on imagined actions")
    penalty: float = setting(0.5, "cost of a step at the ensemble's median disagreement")
    anchor: float = setting(0.2, "cost of the squared distance from the base policy's action")
    fall_cost: float = setting(3.0, "cost of a failure, for each step of the discount's horizon")
    radius: float = setting(
        1.5, "the trust region's radius, over the logged actions' distance from the policy's"
    )
    errors: float = setting(
        2.5, "largest model perturbation of an episode, in the members' disagreement"
    )
    restarts: float = setting(0.08, "share of the chains that begin anew at each update", high=1)
    from_starts: float = setting(0.2, "share of restarts from an episode's first state", high=1)
    H: int = setting(10, "imagined steps that the policy is improved through", low=1)
    policy_share: float = setting(0.33, "share of the chains that improve the policy", high=1)
    changes: float = setting(
        0.0, "share of the chains with weakened or offset actuators; 0 learns no context", high=1
    )
    narrow: float = setting(0.6, "share of the contexts with a narrower trust region", high=1)
    limit_cost: float = setting(10.0, "cost of a step that is one deviation beyond a limit")
    any_units: bool = setting(False, "step a user's policy in units that its actions give")
    sparse: bool = setting(False, "only a goal pays; costs are in its worth over the horizon")


class ValueWeights(struct.PyTreeNode):
    params: Params
    states: Standardizer
    returns: Standardizer
    policy: Params  # the improved one's
    radius: Array  # of the trust region in which it was improved
    units: Params | None = None  # of the policy's weights, if a user chose those


def horizon(discount: float) -> float:
    return 1 / max(1 - discount, 1e-3)


def network(config: ValueConfig) -> MLP:
    return MLP(1, config.width, config.depth, silu, layer_norm=True)


def predict(
    config: ValueConfig, weights: ValueWeights, state: Array, context: Context | None = None
) -> Array:
    """Returns V(s), in the context if it was learned with one."""
    inputs = weights.states.encode(state)
    if context and isinstance(weights.policy, Conditioned):
        inputs = jnp.concatenate([inputs, context.features()])
    return weights.returns.decode(run(network(config), weights.params, inputs)[..., 0])


def with_value(
    config: ValueConfig,
    model: Model,
    weights: ValueWeights,
    context: Context | None,
    moves: Any = True,
) -> Model:
    """Returns the model in the context, with V as its value."""
    if context:
        model = in_context(model, context, weights.states, moves)
    return dataclasses.replace(model, value=lambda s, a: predict(config, weights, s, context))


def radius_in(weights: ValueWeights, context: Context | None) -> Array:
    return weights.radius * (context.share + context.widening) if context else weights.radius


# Over the hundreds of steps to a goal, the usual pessimism makes standing still the best policy.
_SPARSE = {
    **{"sparse": True, "penalty": 0.0, "fall_cost": 0.0, "errors": 1.0, "anchor": 1.0},
    **{"restarts": 0.25, "policy_share": 1.0, "changes": 0.0},
}
# For an objective's reward. `ensemble_model` raises this penalty for a model of large error.
OWN_REWARD = {"changes": 0.2, "penalty": 0.25, "fall_cost": 6.0}


def _for_data(config: ValueConfig, facts: DatasetFacts) -> Changes:
    if facts.sparse:
        return {"polyak": 0.1, "steps": 5 * config.steps // 8}
    # A small plant's model holds for longer, so half as many rollouts are twice as long.
    return {**facts.narrower, "H": 20, "policy_share": 0.17} if facts.narrower else {}


RECIPE = Recipe(
    config=ValueConfig(),
    published=lambda facts: {
        "any_units": True,
        "changes": 0.5,
        **(_SPARSE if facts.sparse else {}),
    },
    small={
        "steps": 1600,
        "batch_size": 192,
        "learning_rate": 4e-3,
        "policy_learning_rate": 2e-3,
        "polyak": 0.07,
    },
    mid={"polyak": 0.02},
    for_data=_for_data,
)
