"""Turns a bound planner into functions of flat lists of plain arrays, to compile or to export."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from itpo_jax.control.bound import BoundPlanner
from itpo_jax.core.devices import compiled
from itpo_jax.core.types import Array
from itpo_jax.deploy.host import HostProgram, translate
from itpo_jax.deploy.programs import Arrays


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

    def __init__(self, bound: BoundPlanner, state_size: int) -> None:
        structure = jax.tree.structure(bound.weights)
        like, state_structure = jax.tree.flatten(jax.eval_shape(bound.start, bound.weights, 0))

        def start(weights: Arrays, seed: Array, on_base: Array) -> Arrays:
            state = bound.start(jax.tree.unflatten(structure, weights), seed)
            return _plain(state.replace(on_base=on_base))

        def step(
            weights: Arrays, arrays: Arrays, observation: Array
        ) -> tuple[Array, Array, Arrays]:
            pairs = zip(arrays, like, strict=True)
            state = jax.tree.unflatten(
                state_structure,
                [jax.random.wrap_key_data(x) if _is_key(kind) else x for x, kind in pairs],
            )
            state, action, info = bound.step(
                jax.tree.unflatten(structure, weights), state, observation
            )
            return action, info, _plain(state)

        def forecast(weights: Arrays, state: Array, action: Array) -> tuple[Array, Array]:
            assert bound.forecast
            return bound.forecast(jax.tree.unflatten(structure, weights), state, action)

        self.start, self.step = jax.jit(start), jax.jit(step)
        self.forecast = jax.jit(forecast) if bound.forecast else None
        self.answer = jax.jit(lambda *inputs: self.step(*inputs)[0])
        weights = _shapes(flat_weights(bound))
        self.start_inputs = weights, *_shapes((np.int32(0), np.False_))
        state = _shapes(jax.eval_shape(self.start, *self.start_inputs))
        self.step_inputs = weights, state, _shapes(np.zeros(state_size, np.float32))

    @functools.cached_property
    def compiled_step(self) -> Callable[..., Any]:
        step: Callable[..., Any] = compiled(self.step, *self.step_inputs)
        return step

    @functools.cached_property
    def host_answer(self) -> HostProgram | None:
        return translate(self.step.trace(*self.step_inputs).jaxpr, 0)
