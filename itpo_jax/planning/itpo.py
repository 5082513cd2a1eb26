"""Inference-time policy optimization: Algorithm 1 of Deb, Wright and Banerjee."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import optax
from flax import struct

from itpo_jax.core.info import Info
from itpo_jax.core.settings import setting
from itpo_jax.core.types import Array, Key, Params, tree_map
from itpo_jax.planning.gradient import return_and_gradient
from itpo_jax.planning.planner import (
    Planner,
    PlannerSettings,
    PlannerSpec,
    Problem,
    per_device,
    require_sizes,
)
from itpo_jax.planning.rollout import Model, draw_noise, in_full_precision
from itpo_jax.planning.trust_region import (
    NO_LEASH,
    Guard,
    cautious,
    distance,
    leashed,
    pull_in,
    steady_steps,
    within,
)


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
    start: Params | None = None,
) -> Planner:
    """Before each action, takes E steps up the return of M imagined rollouts of H steps.

    The adapted weights last until the next `init`. An update that is not finite is skipped.

    Args:
      model: the policy and the frozen models.
      params: the trained policy's weights.
      optimizer: it is given the gradient of -Ĵ, so `optax.sgd(eta)` is the paper's plain ascent.
      guard: None for Algorithm 1 to the letter.
      chunk: particles imagined at a time, which bounds memory. None: all of them at once.
      start: weights to adapt from, in place of the trained ones. The guard then bounds the
        actions, imagined ones too, and leaves the weights alone.
    """
    require_sizes(H, E, M)
    exact, trained = in_full_precision(model), params
    warm, first = start is not None, trained if start is None else start
    imagined = cautious(model, trained, guard) if guard else model
    if guard and warm:
        imagined = leashed(imagined, trained, guard.leash)

    def init(key: Key) -> ItpoState:
        return ItpoState(first, optimizer.init(first), key)

    def step(state: ItpoState, observation: Array) -> tuple[ItpoState, Array, Info]:
        key, noise_key = jax.random.split(state.key)
        # With no rollout all particles are the same, so one serves.
        noise = draw_noise(model, noise_key, observation, H=H, M=M if H else 1)
        observation, noise, carried = per_device(
            key, (observation, noise, (state.params, state.opt_state))
        )

        def ascend(old: Any, _: None) -> tuple[Any, tuple[Array, Array, Array]]:
            params, opt_state = old
            if guard:
                params = tree_map(lambda p, to: p + guard.decay * (to - p), params, first)
            value, grads = return_and_gradient(
                imagined, params, observation, noise, blend=bool(guard and guard.blend), chunk=chunk
            )
            updates, opt_state = optimizer.update(optax.tree.scale(-1, grads), opt_state, params)
            norm = optax.tree.norm(grads)
            finite = jnp.isfinite(value + norm + optax.tree.norm(updates))
            new = optax.apply_updates(params, updates), opt_state
            return optax.tree.where(finite, new, old), (value, norm, ~finite)

        (params, opt_state), (values, norms, skipped) = jax.lax.scan(ascend, carried, length=E)
        home = exact.policy(trained, observation)
        if guard and warm:
            action, kept = within(exact.policy(params, observation), home, guard.leash)
        elif guard:
            params, action, kept = pull_in(exact, trained, params, observation, guard.leash)
        else:
            action, kept = exact.policy(params, observation), jnp.ones(())
        # Finite weights can still be large enough for the policy to overflow.
        sound = jnp.isfinite(action).all()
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
        action, zero = in_full_precision(model).policy(params, observation), jnp.zeros(())
        return key, action, Info(model.value(observation, action), zero, zero, zero + 1, zero)

    return Planner(lambda key: key, step)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ItpoSettings(PlannerSettings):
    update: str = "guarded"
    M: int = 1
    E: int = setting(1, "updates before each action", low=1)
    eta: float = setting(3e-3, "step size; under `guarded`, the step's length", traced=True)
    optimizer: str = setting(
        "sgd",
        "of Algorithm 1: plain ascent on the particles' mean or on their sum, or Adam",
        choices=("sgd", "sum", "adam"),
    )
    leash: float = setting(
        NO_LEASH,
        "bound on the RMS change of an action, in place of the run's verdict; inf is none",
        high=NO_LEASH,
        saturates=True,
        traced=True,
    )
    anchor: float = setting(
        0.05, "cost of leaving the trained action, in reward deviations", traced=True
    )
    warm_start: bool = setting(
        True, "adapt from the policy that was improved in imagination, unless the verdict refuses"
    )
    decay: float = setting(
        0.1,
        "share of the way back to the starting weights, before each update",
        high=1,
        traced=True,
    )
    blend: bool = setting(False, "read the value at every imagined step")
    reward_weight: float = setting(
        1.0, "weight of the imagined rewards beside the value", traced=True
    )
    noise_scale: float = setting(1.0, "factor on the sampler's noise in imagination", traced=True)
    per_weight: bool = setting(False, "scale each weight's step by its recent gradients")
    act_first: bool = setting(
        False, "act on the current weights at once, then update them for the predicted next state"
    )


def _build(c: ItpoSettings, run: Problem) -> Planner:
    rate = c.eta * c.M if c.optimizer == "sum" else c.eta
    optimizer, guard = optax.adam(rate) if c.optimizer == "adam" else optax.sgd(rate), None
    if c.update == "guarded":
        optimizer = steady_steps(c.eta, per_weight=c.per_weight)
        guard = Guard(
            leash=c.leash,
            anchor=c.anchor * run.cost_unit,
            reward_weight=c.reward_weight,
            noise_scale=c.noise_scale,
            blend=c.blend,
            decay=c.decay,
        )
    sizes = {"H": c.H, "E": c.E, "M": c.M, "chunk": c.chunk}
    start = run.start if c.warm_start else None
    return itpo(run.model, run.params, optimizer, guard=guard, start=start, **sizes)


SPEC = PlannerSpec(
    settings=ItpoSettings(),
    build=_build,
    from_paper=("H", "E", "eta", "M"),
    unguarded={
        "leash": NO_LEASH,
        "anchor": 0.0,
        "reward_weight": 1.0,
        "noise_scale": 1.0,
        "blend": False,
        "per_weight": False,
        "warm_start": False,
        "decay": 0.0,
    },
    with_critic={
        "H": 10,
        "M": 4,
        "eta": 0.01,
        "blend": True,
        "reward_weight": 0.5,
        "noise_scale": 2.0,
        "per_weight": True,
        "warm_start": False,
        "decay": 0.0,
    },
)
