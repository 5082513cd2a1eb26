"""From a run folder and a few settings to a planner."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import struct

from itpo_jax.agents.parts import AgentWeights
from itpo_jax.nets import halve_hidden
from itpo_jax.planning.guard import Guard, steady_steps
from itpo_jax.planning.itpo import itpo, unadapted
from itpo_jax.planning.planner import Planner
from itpo_jax.planning.rivals import grad_mpc, mppi, shooting
from itpo_jax.planning.rollout import Model
from itpo_jax.runs.control_settings import ControlSettings
from itpo_jax.runs.folder import Run
from itpo_jax.runs.player import Player
from itpo_jax.types import Array
from itpo_jax.world import diffusion, meanflow, reward, survival
from itpo_jax.world.fit import Weights
from itpo_jax.world.sampler import Sampler


class Trained(struct.PyTreeNode):
    agent: AgentWeights
    reward: Weights
    sampler: Weights
    survival: Weights | None  # None: the task has a known rule, or its data no terminal row


def load_trained(run: Run, sampler: str) -> Trained:
    return Trained(
        agent=run.agent_weights(),
        reward=run.load("reward").averaged,
        sampler=run.load(sampler).averaged,
        survival=run.load("survival").averaged if (run.path / "survival").exists() else None,
    )


def sampler_of(run: Run, control: ControlSettings) -> Sampler:
    size = run.spaces.observation_size
    if control.sampler == "meanflow":
        return meanflow.sampler(run.settings.meanflow, size)
    return diffusion.sampler(run.settings.diffusion, size, K=control.K, ancestral=control.ancestral)


def model_of(run: Run, control: ControlSettings, trained: Trained) -> Model:
    agent, sampler, healthy = run.agent, sampler_of(run, control), run.task.healthy_range()
    transitions, rewards = trained.sampler, trained.reward
    if control.precision == "bfloat16":
        transitions, rewards = (
            dataclasses.replace(w, params=halve_hidden(w.params)) for w in (transitions, rewards)
        )

    def goes_on(s: Array, a: Array, next_s: Array) -> Array:
        if healthy is not None:
            return ((healthy[0] < next_s) & (next_s < healthy[1])).all().astype(s.dtype)
        assert trained.survival is not None
        # Fitted on few terminal rows, its slope is mostly noise, which Q's size would magnify.
        return jax.lax.stop_gradient(
            survival.predict(run.settings.survival, trained.survival, s, a)
        )

    can_end = healthy is not None or trained.survival is not None
    return Model(
        policy=lambda params, s: agent.policy(dataclasses.replace(trained.agent, actor=params), s),
        dynamics=lambda s, a, noise: sampler.sample(transitions, s, a, noise),
        reward=lambda s, a: reward.predict(run.settings.reward, rewards, s, a),
        value=lambda s, a: agent.values(trained.agent, s, a).min(),
        discount=run.settings.discount,
        noise_shape=sampler.noise_shape,
        survival=goes_on if can_end and control.ends else None,
    )


def planner_of(
    run: Run, control: ControlSettings, trained: Trained, dials: Mapping[str, Any] | None = None
) -> Planner:
    """`dials` are traced values in place of some of the settings."""
    model, params = model_of(run, control, trained), trained.agent.actor
    if control.holds:
        return unadapted(model, params)
    c = dataclasses.replace(control, **dials or {})
    if c.planner == "grad_mpc":
        return grad_mpc(model, params, eta=c.eta, H=c.H, E=c.E, M=c.M, chunk=c.chunk)
    if c.planner == "shooting":
        return shooting(model, params, H=c.H, M=c.M, spread=c.spread)
    if c.planner == "mppi":
        search: dict[str, Any] = {"spread": c.spread, "temperature": c.temperature}
        return mppi(
            model, params, action_size=run.spaces.action_size, H=c.H, E=c.E, M=c.M, **search
        )
    optimizer, guard = optax.sgd(c.eta), None
    if c.update == "guarded":
        optimizer = steady_steps(c.eta, per_weight=c.per_weight)
        guard = Guard(
            leash=c.leash,
            anchor=c.anchor * trained.reward.targets.std,
            reward_weight=c.reward_weight,
            noise_scale=c.noise_scale,
            blend=c.blend,
        )
    return itpo(model, params, optimizer, H=c.H, E=c.E, M=c.M, guard=guard, chunk=c.chunk)


def players(run: Run, control: ControlSettings) -> dict[str, Player]:
    """The base policy, and the adapted one."""
    trained = load_trained(run, control.sampler)
    dials = {name: np.float32(value) for name, value in control.dials().items()}

    def base(weights: AgentWeights) -> Planner:
        # Without the critic, so that its time per step is the policy's alone.
        model = model_of(run, control, dataclasses.replace(trained, agent=weights))
        blind = dataclasses.replace(model, value=lambda s, a: jnp.float32(math.nan))
        return unadapted(blind, weights.actor)

    return {
        "base": Player(trained.agent, base, control.precision),
        "adapted": Player(
            (trained, dials), lambda both: planner_of(run, control, *both), control.precision
        ),
    }
