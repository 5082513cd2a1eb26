"""A controller whose every number can be worked out by hand."""

import functools

import jax.numpy as jnp
import optax

from itpo_jax import Controller, Model, itpo
from itpo_jax.control.bound import BoundPlanner
from itpo_jax.control.flat import Flat, flat_weights
from itpo_jax.control.monitor import Monitor, monitored
from itpo_jax.deploy.programs import PolicyIds, Programs
from itpo_jax.envs.spaces import Spaces

SPACES = Spaces((("", 1),), (0.0,), (200.0,))
MODEL = Model(
    policy=lambda w, s: w[None],
    dynamics=lambda s, a, z: s,
    reward=lambda s, a: a[0],
    value=lambda s, a: a[0] * s[0],
)


def bound(act_first=False, on_trace=lambda: None):
    """The base policy plays 100. An update at state s adds s to that. It forecasts s + 1 ± 2."""

    def planner(weight):
        watch = Monitor(
            observation_size=1,
            base=lambda s: on_trace() or MODEL.policy(weight, s),
            forecast=lambda s, a: (s + 1, jnp.full(1, 2.0)),
            coverage=None,
            falls_back=False,
            current=(lambda state, s: MODEL.policy(state.params, s)) if act_first else None,
        )
        return monitored(itpo(MODEL, weight, optax.sgd(0.01), H=0), watch)

    return BoundPlanner(
        jnp.zeros(()), planner, forecast=lambda _, s, a: (s + 1 + 10 * a, 2 + 0 * s)
    )


@functools.cache
def _compiled(act_first, on_trace):
    made = bound(act_first, on_trace or (lambda: None))
    return made, Flat(made, 1)


def controller(
    act_first=False, *, around=lambda step: step, on_trace=None, stored=((), None), **options
):
    made, flat = _compiled(act_first, on_trace)
    programs = Programs(
        weights=flat_weights(made),
        start=flat.start,
        step=around(flat.compiled_step),
        answer=flat.host_answer if act_first else None,
        forecast=flat.forecast,
        base_returns=stored[0],
        base_limit=stored[1],
        players=PolicyIds(base="base", adapted="adapted"),
    )
    return Controller(programs, SPACES, **options)
