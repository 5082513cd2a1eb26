"""What keeps the policy update from running off with the models' errors."""

import dataclasses

import jax
import jax.numpy as jnp
import optax

from itpo_jax.core.types import Array, Params
from itpo_jax.planning.rollout import Leap, Model, outcome

NO_LEASH = 2.0  # actions lie in [-1, 1], so none is farther than this from another


@dataclasses.dataclass(frozen=True, kw_only=True)
class Guard:
    """What `itpo` adds to Algorithm 1 under the guarded update.

    Attributes:
      leash: bound on the RMS distance from the trained policy's action.
      anchor: imagined cost per step of the squared distance from that action.
      reward_weight: of the imagined rewards beside the critic.
      noise_scale: of the sampler's noise; above 1, it widens the sampler's own doubt.
      blend: average the returns of 1 to H steps, so that the critic is read at every step.
      decay: share of the way back to its starting weights that the policy goes before each update.
    """

    leash: float | Array = jnp.inf
    anchor: float | Array = 0.0
    reward_weight: float | Array = 1.0
    noise_scale: float | Array = 1.0
    blend: bool = True
    decay: float | Array = 0.0


def steady_steps(length: float | Array, *, per_weight: bool = True) -> optax.GradientTransformation:
    """Steps of one length in weight space, whatever the gradient's scale.

    With `per_weight`, each is scaled by its own recent RMS gradient, as in RMSProp. The gradient is
    normalised before that too, since rare huge ones would otherwise fill those averages.
    """
    unit = optax.stateless(lambda tree, _: _unit(tree))
    rms = optax.scale_by_rms(0.99, eps=1e-4, eps_in_sqrt=False, bias_correction=True)
    return optax.chain(*([unit, rms] if per_weight else []), unit, optax.sgd(length))


def _unit(tree: Params) -> Params:
    return optax.tree.scale(1 / (optax.tree.norm(tree) + 1e-20), tree)


def cautious(model: Model, trained: Params, guard: Guard) -> Model:
    """The model as the guard imagines it: noisier, and paying for leaving the trained policy."""

    def reward(s: Array, a: Array) -> Array:
        home = jax.lax.stop_gradient(model.policy(trained, s))
        return guard.reward_weight * model.reward(s, a) - guard.anchor * jnp.square(a - home).sum()

    def dynamics(s: Array, a: Array, noise: Array) -> tuple[Array, Array]:
        next_s, earned = outcome(model, s, a, guard.noise_scale * noise)
        return next_s, guard.reward_weight * earned

    if (leap := model.leap) is not None:
        wary = Leap(
            states=lambda s, a, noise, blind: leap.states(s, a, guard.noise_scale * noise, blind),
            earned=lambda *step: guard.reward_weight * leap.earned(*step),
            passes=leap.passes,
        )
        model = dataclasses.replace(model, leap=wary)
    return dataclasses.replace(model, reward=reward, dynamics=dynamics)


def distance(a: Array, b: Array) -> Array:
    return jnp.sqrt(jnp.square(a - b).mean())


def within(action: Array, home: Array, leash: float | Array) -> tuple[Array, Array]:
    """The nearest action on the leash, and the share of the change that it keeps."""
    limit = jnp.square(jnp.clip(leash, 1e-6, 1e6))
    kept = jnp.sqrt(limit / jnp.maximum(jnp.square(action - home).mean(), limit)) * (leash > 0)
    return home + kept * (action - home), kept


def leashed(model: Model, trained: Params, leash: float | Array) -> Model:
    """The model whose policy, with any weights, stays on the leash."""

    def policy(params: Params, s: Array) -> Array:
        return within(model.policy(params, s), model.policy(trained, s), leash)[0]

    return dataclasses.replace(model, policy=policy)


def pull_in(
    model: Model, trained: Params, params: Params, observation: Array, leash: float | Array
) -> tuple[Params, Array, Array]:
    """Scales the change of the weights back to the leash: the weights, action and share kept."""
    home = model.policy(trained, observation)
    _, kept = within(model.policy(params, observation), home, leash)
    params = optax.incremental_update(params, trained, kept)
    # The policy is not linear in its weights, so the action can still be too far out.
    return params, within(model.policy(params, observation), home, leash)[0], kept
