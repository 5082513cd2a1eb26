"""Defines two Gaussian models of the state's change and the reward.

They disagree where data is sparse.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import struct

from itpo_jax.core.kernels import silu
from itpo_jax.core.nets import MLP, Standardizer, run
from itpo_jax.core.recipe import StageConfig
from itpo_jax.core.settings import setting
from itpo_jax.core.structure import Structure
from itpo_jax.core.types import Array, Params
from itpo_jax.world import calibration, linear, projected_reward
from itpo_jax.world.coverage import Coverage
from itpo_jax.world.exogenous import Jumps
from itpo_jax.world.linear import Linear
from itpo_jax.world.projected_reward import ProjectedReward
from itpo_jax.world.residual import Residual

SMALLEST_ERROR = 0.01  # of a column's change
_LOG_STD = -6.0, 1.0  # its bounds, in deviations of the target


@dataclasses.dataclass(frozen=True, kw_only=True)
class EnsembleConfig(StageConfig):
    """The ensemble is not in the paper."""

    steps: int = setting(100_000, "updates", low=1)
    width: int = setting(256, "units per hidden layer", low=1)
    depth: int = setting(4, "hidden layers", low=1)
    batch_size: int = setting(1024, "rows per update, for each member", low=1)
    learning_rate: float = setting(3e-3, "Muon's first rate, which decays on a cosine")
    weight_decay: float = setting(0.1, "of the kernels")
    linear: bool = setting(False, "learn what is left around a linear model")
    calibrated: bool = setting(
        False, "stop by held-out error, and scale all pessimism by the error beyond the noise"
    )
    reward_steps: int = setting(0, "updates of a small model of the reward alone; 0 fits none")


class Calibration(struct.PyTreeNode):
    error: Array  # beyond the noise, in units of a step's spread
    highest_reward: Array  # of the log


class Ensemble(struct.PyTreeNode):
    members: Params
    targets: Standardizer  # of the present columns' change, then the reward
    usual: Array  # the median disagreement on the log
    coverage: Coverage
    structure: Structure = struct.field(pytree_node=False)
    linear: Linear | None = None
    jumps: Jumps | None = None  # if there are exogenous columns
    calibration: Calibration | None = None
    rewards: ProjectedReward | None = None

    @property
    def caution(self) -> Array | float:
        """Returns the share of the full pessimism that this model gets."""
        return calibration.caution(self.calibration.error) if self.calibration else 1.0


class Prediction(struct.PyTreeNode):
    next_state: Array  # [..., S] the mean
    spread: Array  # [..., S] the standard deviation around it
    half_difference: Array  # [..., S] from the mean to the first member
    reward: Array
    reward_gap: Array  # from the mean to either member
    disagreement: Array  # over its usual size on the log
    correction: Array  # [..., S] the part of the mean that is a residual's


def network(config: EnsembleConfig, size: int) -> MLP:
    return MLP(2 * (size + 1), config.width, config.depth, silu)


def mean_and_log_std(outputs: Array) -> tuple[Array, Array]:
    (mean, raw), (low, high) = jnp.split(outputs, 2, -1), _LOG_STD
    return mean, low + (high - low) * jax.nn.sigmoid(raw + 1)


def beta_nll(miss: Array, log_std: Array) -> Array:
    """Returns β-NLL with β = 0.5 (Seitzer et al., 2022): each term is weighted by its own σ."""
    std = jnp.exp(log_std)
    return jax.lax.stop_gradient(std) * (jnp.square(miss / std) / 2 + log_std)


def inputs_of(weights: Ensemble, s: Array, a: Array) -> Array:
    return jnp.concatenate(
        [weights.coverage.states.encode(s)[..., : weights.structure.plant], a], -1
    )


def member_outputs(
    config: EnsembleConfig, weights: Ensemble, index: int, s: Array, a: Array
) -> tuple[Array, Array]:
    """Returns one member's mean and log σ of the standardised target."""
    net, inputs = network(config, weights.structure.present), inputs_of(weights, s, a)
    mean, log_std = mean_and_log_std(run(net, weights.members[index], inputs))
    if (fitted := weights.linear) is None:
        return mean, log_std
    mean = linear.apply(fitted.kernels[index], inputs) + fitted.gate * fitted.scale * mean
    return mean, log_std + jnp.log(fitted.scale)


def modelled_targets(structure: Structure) -> np.ndarray:
    """Returns a flag for each target: the predicted columns' change, and the reward."""
    return np.append(structure.is_predicted[: structure.present], True)


def features(config: EnsembleConfig, weights: Ensemble, s: Array, a: Array) -> Array:
    """Returns the first member's last hidden layer."""
    net = network(config, weights.structure.present)
    return run(net, weights.members[0], inputs_of(weights, s, a), True)


def expected_error(weights: Ensemble, prediction: Prediction) -> Array:
    """Returns the standard deviation of each column's miss, from the noise and the disagreement."""
    floor = SMALLEST_ERROR * weights.structure.widened(weights.targets.std[:-1])
    return jnp.sqrt(prediction.spread**2 + 2 * prediction.half_difference**2 + floor**2)


def predict(
    config: EnsembleConfig, weights: Ensemble, s: Array, a: Array, residual: Residual | None = None
) -> Prediction:
    """Returns the members' prediction, with the `residual`'s correction if that is in use."""
    structure, modelled = weights.structure, modelled_targets(weights.structure)
    (one, log_one), (two, log_two) = (member_outputs(config, weights, i, s, a) for i in range(2))
    half = modelled * (one - two) / 2
    mean = weights.targets.decode(two + half)
    correction = jnp.zeros_like(s)
    if residual:
        change = residual.in_use * residual.predict(features(config, weights, s, a))
        correction = (change[:, None] * np.eye(len(s), dtype=bool)[structure.predicted]).sum(0)
        mean += jnp.append(correction[: structure.present], 0)
    spread = modelled * weights.targets.std * jnp.exp((log_one + log_two) / 2)
    disagreement = jnp.sqrt(jnp.square(half).sum(-1) / modelled.sum() + 1e-12) / weights.usual
    reward, gap = mean[..., -1], half[..., -1]
    if own := weights.rewards:
        scaled, own_gap = projected_reward.predict(own, inputs_of(weights, s, a), a)
        own_reward = weights.targets.mean[-1] + weights.targets.std[-1] * scaled
        reward, gap = optax.tree.where(own.in_use, (own_reward, own_gap), (reward, gap))
    return Prediction(
        next_state=structure.complete(s, a, s[..., : structure.present] + mean[..., :-1]),
        spread=structure.widened(spread[..., :-1]),
        half_difference=structure.widened((weights.targets.std * half)[..., :-1]),
        reward=reward,
        reward_gap=weights.targets.std[-1] * jnp.abs(gap),
        disagreement=disagreement,
        correction=correction,
    )
