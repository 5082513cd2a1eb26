"""This is Algorithm 1 of Deb, Wright and Banerjee (arXiv:2603.22430), and our guarded update."""

import dataclasses
from typing import Any

import chex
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
    either,
    per_device,
    require_sizes,
)
from itpo_jax.planning.rollout import Model, draw_noise, in_full_precision
from itpo_jax.planning.trust_region import MAX_RADIUS, distance, near_base, project
from itpo_jax.planning.units import in_units


@dataclasses.dataclass(frozen=True, kw_only=True)
class Guard:
    """A guard keeps the update from exploiting the models' errors.

    Attributes:
      leash: the trust region's radius, which bounds the RMS distance of every action, real or
        imagined, from the base policy's.
      anchor: the behaviour-cloning penalty, per imagined step and squared unit of that distance.
      decay: the share of the way back to its starting weights that the policy goes before each
        update.
    """

    leash: float | Array = jnp.inf
    anchor: float | Array = 0.0
    decay: float | Array = 0.0


def steady_steps(length: float | Array) -> optax.GradientTransformation:
    """Returns an optimiser whose steps all have this length, whatever the gradient's scale."""

    def normalised(tree: Params, params: object) -> Params:
        return optax.tree.scale(1 / (optax.tree.norm(tree) + 1e-20), tree)

    return optax.chain(optax.stateless(normalised), optax.sgd(length))


class ItpoState(struct.PyTreeNode):
    params: Params  # the adapted policy's weights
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
    """Returns a planner that updates the policy's weights by ψ ← ψ + η·∇Ĵ(ψ) before each action.

    The adapted weights last until the next `init`. An update that is not finite is skipped.

    Args:
      model: the policy and the frozen models.
      params: the base policy's weights.
      optimizer: it is given the gradient of -Ĵ, so `optax.sgd(eta)` is the paper's plain ascent.
      H: the steps of each imagined rollout.
      E: the updates before each action.
      M: the rollouts, or particles, of which Ĵ is the mean return.
      guard: None gives Algorithm 1 to the letter.
      chunk: the particles imagined at a time, which bounds memory. None imagines all at once.
      start: the weights to adapt from, in place of the base policy's.
    """
    require_sizes(H, E, M)
    exact, base, first = in_full_precision(model), params, params if start is None else start
    if guard:
        model = near_base(model, base, radius=guard.leash, cloning=guard.anchor)

    def init(key: Key) -> ItpoState:
        return ItpoState(first, optimizer.init(first), key)

    def step(state: ItpoState, observation: Array) -> tuple[ItpoState, Array, Info]:
        chex.assert_rank(observation, 1)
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
            value, grads = return_and_gradient(model, params, observation, noise, chunk=chunk)
            updates, opt_state = optimizer.update(optax.tree.scale(-1, grads), opt_state, params)
            norm = optax.tree.norm(grads)
            finite = jnp.isfinite(value + norm + optax.tree.norm(updates))
            new = optax.apply_updates(params, updates), opt_state
            return optax.tree.where(finite, new, old), (value, norm, ~finite)

        (params, opt_state), (values, norms, skipped) = jax.lax.scan(ascend, carried, length=E)
        base_action = exact.policy(base, observation)
        action, kept = exact.policy(params, observation), jnp.ones(())
        if guard:
            action, kept = project(action, base_action, guard.leash)
        # Finite weights can still be large enough for the policy to overflow.
        finite = jnp.isfinite(action).all()
        params, action = optax.tree.where(finite, (params, action), (state.params, base_action))
        info = Info(
            imagined_return=values[-1],
            gradient_norm=norms[-1],
            action_shift=distance(action, base_action),
            held_back=1 - kept,
            skipped=jnp.where(finite, skipped.sum(), E),
        )
        return ItpoState(params, opt_state, key), action, info

    return Planner(init, step)


def unadapted(model: Model, params: Params) -> Planner:
    """Returns the base policy as a planner. Its imagined return is the value, with no rollout."""

    def step(key: Key, observation: Array) -> tuple[Key, Array, Info]:
        chex.assert_rank(observation, 1)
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
        MAX_RADIUS,
        "the trust region's radius, in place of the one that the safety check chose; inf is none",
        high=MAX_RADIUS,
        saturates=True,
        traced=True,
    )
    anchor: float = setting(
        0.0, "behaviour-cloning penalty, in reward deviations (default: the value's)", traced=True
    )
    warm_start: bool = setting(
        True, "adapt from the fine-tuned policy, unless the safety check refuses it"
    )
    decay: float = setting(
        0.1,
        "share of the way back to the starting weights, before each update",
        high=1,
        traced=True,
    )
    act_first: bool = setting(
        False, "act on the current weights at once, then update them for the predicted next state"
    )
    policy_only: bool = setting(
        False, "act on the fine-tuned policy as it is, with no update, and by default no filter"
    )
    long_H: int = setting(20, "H once the model is corrected for a changed plant; 0 never corrects")
    long_eta: float = setting(2e-2, "the step's length from then on", traced=True)


def _build(c: ItpoSettings, run: Problem) -> Planner:
    rate = c.eta * c.M if c.optimizer == "sum" else c.eta
    optimizer, guard = optax.adam(rate) if c.optimizer == "adam" else optax.sgd(rate), None
    if c.update == "guarded":
        optimizer = in_units(steady_steps(c.eta), run.units)
        guard = Guard(leash=c.leash, anchor=c.anchor * run.cost_unit, decay=c.decay)
    sizes = {"H": c.H, "E": c.E, "M": c.M, "chunk": c.chunk}
    start = run.start if c.warm_start else None
    usual = itpo(run.model, run.params, optimizer, guard=guard, start=start, **sizes)
    if not (guard and run.corrected and c.long_H):
        return usual
    # V and the policy are for the plant as it was. So this leans less on V, and moves further.
    (changed, model), sizes["H"] = run.corrected, c.long_H
    optimizer = in_units(steady_steps(c.long_eta), run.units)
    guard = dataclasses.replace(guard, decay=c.decay / 2)
    longer = itpo(model, run.params, optimizer, guard=guard, start=start, **sizes)
    return either(changed, longer, usual, run.action_size)


SPEC = PlannerSpec(
    settings=ItpoSettings(),
    build=_build,
    from_paper=("H", "E", "eta", "M"),
    unguarded={"leash": MAX_RADIUS, "anchor": 0.0, "warm_start": False, "decay": 0.0}
    | {"policy_only": False, "long_H": 0, "long_eta": 0.0},
)
