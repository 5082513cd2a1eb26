"""A controller whose every number can be worked out by hand."""

import functools

import jax.numpy as jnp
import optax

from itpo_jax import Controller, Model, itpo
from itpo_jax.control.bound import BoundPlanner
from itpo_jax.control.flat import Flat, flat_weights
from itpo_jax.control.monitor import Deciding, Monitor, monitored
from itpo_jax.core.goals import Goals
from itpo_jax.deploy.programs import Interface, PolicyIds, Programs
from itpo_jax.envs.spaces import Spaces

SPACES = Spaces((("", 1),), (0.0,), (200.0,))
MODEL = Model(
    policy=lambda w, s: w[None],
    dynamics=lambda s, a, z: s,
    reward=lambda s, a: a[0],
    value=lambda s, a: a[0] * s[0],
)


def bound(act_first=False, on_trace=lambda: None, moved_by_action=False):
    """The base policy plays 100. An update at state s adds s to that. It forecasts s + 1 ± 2."""

    def planner(weight):
        watch = Monitor(
            structure=SPACES.structure,
            base=lambda s: on_trace() or MODEL.policy(weight, s),
            forecast=lambda s, a, residual: (s + 1 + 10 * a * moved_by_action, jnp.full(1, 2.0)),
            goal=jnp.zeros(0),
        )
        current = (lambda state, s: MODEL.policy(state.params, s)) if act_first else None
        deciding = Deciding(itpo(MODEL, weight, optax.sgd(0.01), H=0), None, current)
        return monitored(lambda situation: deciding, watch)

    return BoundPlanner(jnp.zeros(()), planner)


@functools.cache
def _compiled(act_first, on_trace, moved_by_action):
    made = bound(act_first, on_trace or (lambda: None), moved_by_action)
    return made, Flat(made)


def controller(
    act_first=False,
    *,
    around=lambda step: step,
    on_trace=None,
    stored=((), None),
    moved_by_action=False,
    **options,
):
    made, flat = _compiled(act_first, on_trace, moved_by_action)
    programs = Programs(
        weights=flat_weights(made),
        start=flat.start,
        step=around(flat.compiled_step),
        answer=flat.compiled_answer if act_first else None,
        interface=Interface(goals=Goals(), goal=(), lasting=(), largest_change=None),
        base_returns=stored[0],
        base_limit=stored[1],
        players=PolicyIds(base="base", adapted="adapted"),
    )
    return Controller(programs, SPACES, **options)
