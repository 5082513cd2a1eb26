"""Turns a bound planner into functions of flat lists of plain arrays, to compile or to export."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from itpo_jax.control.bound import BoundPlanner
from itpo_jax.core.devices import compiled
from itpo_jax.core.types import Array
from itpo_jax.deploy.programs import Arrays, answer_of
from itpo_jax.world.actuators import Actuators


def _is_key(x: Any) -> bool:
    return bool(jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key))


def _plain(state: Any) -> list[Array]:
    return [jax.random.key_data(x) if _is_key(x) else x for x in jax.tree.leaves(state)]


def _shapes(arrays: Any) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arrays)


def flat_weights(bound: BoundPlanner) -> list[Array]:
    return [jax.device_put(np.asarray(x)) for x in jax.tree.leaves(bound.weights)]


class Flat:
    """These are the functions of `Programs`, jitted, with their arguments' shapes."""

    def __init__(self, bound: BoundPlanner) -> None:
        structure = jax.tree.structure(bound.weights)
        first = jax.eval_shape(bound.start, bound.weights, 0)
        like, state_structure = jax.tree.flatten(first)
        edges = np.cumsum([len(first.observation), len(first.held), len(first.goal)])

        def start(weights: Arrays, seed: Array, on_base: Array) -> Arrays:
            state = bound.start(jax.tree.unflatten(structure, weights), seed)
            return _plain(state.replace(on_base=on_base))

        def step(weights: Arrays, arrays: Arrays, inputs: Array) -> tuple[Array, Array, Arrays]:
            pairs = zip(arrays, like, strict=True)
            state = jax.tree.unflatten(
                state_structure,
                [jax.random.wrap_key_data(x) if _is_key(kind) else x for x, kind in pairs],
            )
            observation, last, goal, missed = jnp.split(inputs, edges)
            state = state.replace(
                observation=jnp.where(missed > 0, jnp.nan, state.observation),
                commands=jnp.stack([last, state.commands[1]]),
                goal=goal,
            )
            state, action, info = bound.step(
                jax.tree.unflatten(structure, weights), state, observation
            )
            return action, info, _plain(state)

        def actuators(arrays: Arrays) -> Actuators:
            tracked = jax.tree.unflatten(state_structure, arrays).tracked
            return tracked.belief.actuators if tracked else Actuators.unchanged(len(first.held))

        self.actuators = actuators
        self.start, self.step = jax.jit(start), jax.jit(step)
        before = len(jax.tree.leaves(first.inner))
        self.lasting = tuple(range(before, before + len(jax.tree.leaves(first.tracked))))
        weights = _shapes(flat_weights(bound))
        self.start_inputs = weights, *_shapes((np.int32(0), np.False_))
        state = _shapes(jax.eval_shape(self.start, *self.start_inputs))
        self.step_inputs = weights, state, _shapes(np.zeros(edges[-1] + 1, np.float32))

    @functools.cached_property
    def compiled_step(self) -> Callable[..., Any]:
        step: Callable[..., Any] = compiled(self.step, *self.step_inputs)
        return step

    @functools.cached_property
    def compiled_answer(self) -> Callable[..., Any]:
        answer: Callable[..., Any] = compiled(answer_of(self.step), *self.step_inputs)
        return answer
