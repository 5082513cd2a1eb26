"""Imports a user's own policy for a run, checks it, and recognises it again."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from itpo_jax.agents.own import Policy
from itpo_jax.core.digests import digest
from itpo_jax.core.errors import ItpoError, require, warn
from itpo_jax.core.types import Array
from itpo_jax.data import onnx_actor
from itpo_jax.data.actors import as_actor
from itpo_jax.data.dataset import Dataset
from itpo_jax.envs.spaces import Spaces
from itpo_jax.run.pid import Loop


@dataclasses.dataclass(frozen=True, kw_only=True)
class PolicyRecord:
    """A run stores no code, so it keeps enough to tell whether it is given the same policy."""

    digest: str  # of the weights
    imported: bool  # from a file, of which the run has a copy
    has_critic: bool
    observation: tuple[float, ...]
    outputs: tuple[float, ...]  # the action there, then the critic's values, and a next state
    loops: tuple[Loop, ...] = ()  # of a PID


@dataclasses.dataclass(frozen=True)
class _Imported(Policy):
    fixed: object = None  # what `apply` closes over


def _chain(steps: list[onnx_actor.Step]) -> Policy:
    weights = {i: x for i, (kind, x) in enumerate(steps) if kind in ("kernel", "bias")}

    def apply(weights: Any, x: Array) -> Array:
        for index, (kind, fixed) in enumerate(steps):
            x = onnx_actor.STEPS[kind](x, weights.get(index, fixed))
        return x

    return _Imported(
        apply, weights, fixed=[x for i, (_, x) in enumerate(steps) if i not in weights]
    )


def imported(
    arrays: dict[str, np.ndarray], spaces: Spaces, activation: str, output: str = "usual"
) -> Policy:
    if onnx_actor.is_chain(arrays):
        return _chain(onnx_actor.steps_of(arrays))
    actor = as_actor(arrays, spaces.observation_size, spaces.action_size)
    bend = getattr(jax.nn, actor.activation if activation == "usual" else activation)
    squashed = actor.squashed if output == "usual" else output == "squashed"
    low, high = jnp.array(spaces.action_low), jnp.array(spaces.action_high)

    def apply(layers: Any, x: Array) -> Array:
        if stats := actor.statistics:
            x = (x - stats.mean) / jnp.sqrt(stats.var + stats.epsilon)
            x = jnp.clip(x, -stats.clip_obs, stats.clip_obs)
        for kernel, bias in layers[:-1]:
            x = bend(x @ kernel + bias)
        x = x @ layers[-1][0] + layers[-1][1]
        x = x.clip(-2, 2) if actor.clipped else x
        return (jnp.tanh(x) + 1) * (high - low) / 2 + low if squashed else x

    return _Imported(apply, actor.layers, fixed=actor.statistics)


def on_states(policy: Policy, spaces: Spaces) -> Policy:
    """Returns the policy as a function of the networks' states, and not of observations."""
    critic = policy.critic

    def decode(s: Array) -> Array:
        return spaces.coordinates.decode(s[..., : spaces.structure.present])

    return Policy(
        lambda params, s: _apply(policy, params, decode(s), s[spaces.structure.plant :]),
        policy.params,
        (lambda s, a: critic(decode(s), a)) if critic else None,
    )


def _apply(policy: Policy, params: Any, observation: Array, state: Array) -> Array:
    if policy.advance is None:
        return policy.apply(params, observation)
    return policy.apply(params, observation, state)


def remembering(policy: Policy, spaces: Spaces) -> Callable[[Array, Array], Array] | None:
    """Returns the policy's next state as a function of a whole state and an action in [-1, 1]."""
    advance, structure = policy.advance, spaces.structure
    if advance is None:
        return None

    def remember(s: Array, a: Array) -> Array:
        observation = spaces.coordinates.decode(s[: structure.present])
        return advance(s[structure.plant :], observation, spaces.traced_from_unit(a))

    return remember


def _digest(policy: Policy) -> str:
    arrays = jax.tree.leaves((policy.params, getattr(policy, "fixed", None)))
    return digest(np.float32(x).tobytes() for x in arrays)


def _outputs(policy: Policy, observation: Any) -> np.ndarray:
    s = jnp.asarray(observation, jnp.float32)
    action = _apply(policy, policy.params, s, state := jnp.zeros(policy.state_size))
    found = np.append(action, policy.critic(s, action) if policy.critic else [])
    if policy.advance is None:
        return found
    after = policy.advance(state, s, action)
    chex.assert_shape(after, state.shape)
    return np.concatenate([found, after, policy.apply(policy.params, s, after)])


def examine(policy: Policy, data: Dataset, *, from_file: bool) -> PolicyRecord:
    """Refuses a policy that cannot be adapted on this data."""
    leaves, states = jax.tree.leaves(policy.params), data.observations[:: 1 + len(data) // 500]
    require(
        bool(leaves) and all(jnp.issubdtype(jnp.result_type(x), jnp.floating) for x in leaves),
        "The policy's params must be a pytree of float arrays. Let `apply` close over the rest.",
    )
    require(
        isinstance(policy.state_size, int) and (policy.state_size > 0) == bool(policy.advance),
        "A policy with a state needs both `advance` and a `state_size` of at least 1.",
    )
    try:
        apply = functools.partial(_apply, policy, state=jnp.zeros(policy.state_size))
        actions = np.asarray(jax.jit(jax.vmap(apply, (None, 0)))(policy.params, states))
        jax.eval_shape(jax.grad(lambda p: apply(p, states[0]).sum()), policy.params)
        outputs = _outputs(policy, states[0])
    except Exception as error:  # the user's code can raise anything
        raise ItpoError(
            f"The policy failed on an observation of {states.shape[1]} numbers ({error}). Its "
            "functions must be differentiable JAX code for one flat observation."
        ) from error
    require(
        actions.shape[1:] == data.actions.shape[1:],
        f"The policy gives actions of shape {actions.shape[1:]}; the data's are "
        f"{data.actions.shape[1:]}. Return one action for one observation.",
    )
    require(
        np.isfinite(actions).all() and np.isfinite(outputs).all(),
        "The policy or its critic gives values that are not finite. Check its weights.",
    )
    low, high = np.array(data.spaces.action_low), np.array(data.spaces.action_high)
    if (outside := np.mean((actions < low - 1e-4) | (actions > high + 1e-4))) > 0.05:
        warn(f"{outside:.0%} of the policy's actions are out of bounds, and will be clipped.")
    return PolicyRecord(
        digest=_digest(policy),
        imported=from_file,
        has_critic=policy.critic is not None,
        observation=tuple(states[0].tolist()),
        outputs=tuple(outputs.tolist()),
    )


def require_same_policy(record: PolicyRecord, policy: Policy) -> None:
    require(
        _digest(policy) == record.digest
        and (policy.critic is not None) == record.has_critic
        # Loosely, since a TPU's matmuls keep three digits.
        and len(found := _outputs(policy, record.observation)) == len(record.outputs)
        and np.allclose(found, record.outputs, 0.03, 0.03),
        "This is not the policy that the run was trained for: its weights, its actions or its "
        "critic differ. Pass that policy, or train a new run for this one.",
    )
