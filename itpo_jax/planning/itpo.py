"""Inference-time policy optimization: Algorithm 1 of Deb, Wright and Banerjee."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from flax import struct

from itpo_jax.errors import require
from itpo_jax.planning.gradient import return_and_gradient
from itpo_jax.planning.guard import Guard, cautious, distance, pull_in
from itpo_jax.planning.planner import Info, Planner, per_device
from itpo_jax.planning.rollout import Model, draw_noise
from itpo_jax.types import Array, Key, Params


class ItpoState(struct.PyTreeNode):
    params: Params  # the adapted policy's
    opt_state: optax.OptState
    key: Key


def itpo(
    model: Model,
    params: Params,
    optimizer: optax.GradientTransformation,
    *,
    H: int = 5,
    E: int = 1,
    M: int = 8,
    guard: Guard | None = None,
    chunk: int | None = None,
) -> Planner:
    """Before each action, takes E steps up the return of M imagined rollouts of H steps.

    The adapted weights last until the next `init`. An update that is not finite is skipped.

    Args:
      model: the policy and the frozen models.
      params: the trained policy's weights.
      optimizer: it is given the gradient of -Ĵ, so `optax.sgd(eta)` is the paper's plain ascent.
      guard: None for Algorithm 1 to the letter.
      chunk: particles imagined at a time, which bounds memory. None: all of them at once.
    """
    require(H >= 0 and E >= 1 and M >= 1, f"Need H >= 0, E >= 1 and M >= 1; got {H}, {E} and {M}.")
    trained = params
    imagined = cautious(model, trained, guard) if guard else model

    def init(key: Key) -> ItpoState:
        return ItpoState(trained, optimizer.init(trained), key)

    def step(state: ItpoState, observation: Array) -> tuple[ItpoState, Array, Info]:
        key, noise_key = jax.random.split(state.key)
        # With no rollout all particles are the same, so one serves.
        noise = draw_noise(model, noise_key, observation, H=H, M=M if H else 1)
        observation, noise, *carried = per_device(
            key, (observation, noise, state.params, state.opt_state)
        )

        def ascend(old: Any, _: None) -> tuple[Any, tuple[Array, Array, Array]]:
            params, opt_state = old
            value, grads = return_and_gradient(
                imagined, params, observation, noise, blend=bool(guard and guard.blend), chunk=chunk
            )
            updates, opt_state = optimizer.update(optax.tree.scale(-1, grads), opt_state, params)
            norm = optax.tree.norm(grads)
            finite = jnp.isfinite(value + norm + optax.tree.norm(updates))
            new = optax.apply_updates(params, updates), opt_state
            return optax.tree.where(finite, new, old), (value, norm, ~finite)

        (params, opt_state), (values, norms, skipped) = jax.lax.scan(
            ascend, tuple(carried), length=E
        )
        if guard:
            params, action, kept = pull_in(model, trained, params, observation, guard.leash)
        else:
            action, kept = model.policy(params, observation), jnp.ones(())
        # Finite weights can still be large enough for the policy to overflow.
        home, sound = model.policy(trained, observation), jnp.isfinite(action).all()
        params, action = optax.tree.where(sound, (params, action), (state.params, home))
        info = Info(
            imagined_return=values[-1],
            gradient_norm=norms[-1],
            action_shift=distance(action, home),
            held_back=1 - kept,
            skipped=jnp.where(sound, skipped.sum(), E),
        )
        return ItpoState(params, opt_state, key), action, info

    return Planner(init, step)


def unadapted(model: Model, params: Params) -> Planner:
    """The trained policy as it is. Its imagined return is the critic's, with no rollout."""

    def step(key: Key, observation: Array) -> tuple[Key, Array, Info]:
        action, zero = model.policy(params, observation), jnp.zeros(())
        return key, action, Info(model.value(observation, action), zero, zero, zero + 1, zero)

    return Planner(lambda key: key, step)
