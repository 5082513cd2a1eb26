"""Runs TD-MPC2's planner in TD-MPC2's own latent model."""

import dataclasses
from typing import Any

from itpo_jax.core.info import Info
from itpo_jax.core.types import Array
from itpo_jax.planning import mppi
from itpo_jax.planning.planner import Planner, PlannerSpec, Problem
from itpo_jax.planning.rollout import Model


def _build(settings: mppi.MppiSettings, run: Problem) -> Planner:
    latent = run.latent
    assert latent
    model = Model(
        policy=lambda params, z: latent.policy(z),
        dynamics=lambda z, a, noise: latent.dynamics(z, a),
        reward=latent.reward,
        value=latent.value,
        discount=run.model.discount,
        noise_shape=(),
        survival=latent.survival,
    )
    planner = mppi.SPEC.build(settings, dataclasses.replace(run, model=model))

    def step(state: Any, s: Array) -> tuple[Any, Array, Info]:
        return planner.step(state, latent.encode(s))

    return Planner(planner.init, step)


SPEC = PlannerSpec(settings=mppi.MppiSettings(), build=_build, agent="tdmpc2")
