"""A run's trained parts, and the `Model` that they make."""

import dataclasses

import jax
import jax.numpy as jnp
from flax import struct

from itpo_jax.agents.parts import AgentWeights
from itpo_jax.config.control import ControlSettings
from itpo_jax.core.nets import halve_hidden
from itpo_jax.core.settings import flatten
from itpo_jax.core.types import Array
from itpo_jax.planning.rollout import Model, in_full_precision
from itpo_jax.store.run import Run
from itpo_jax.training.stages import agent_weights, fitted_weights
from itpo_jax.world import SAMPLERS, reward, survival
from itpo_jax.world.fit import FitConfig, Weights
from itpo_jax.world.sampler import Sampler


class Trained(struct.PyTreeNode):
    agent: AgentWeights
    reward: Weights
    sampler: Weights
    survival: Weights | None  # None: the task has a known rule, or its data no terminal row


def load_trained(run: Run, sampler: str) -> Trained:
    return Trained(
        agent=agent_weights(run),
        reward=fitted_weights(run, "reward"),
        sampler=fitted_weights(run, sampler),
        survival=fitted_weights(run, "survival") if (run.path / "survival").exists() else None,
    )


def sampler_of(run: Run, control: ControlSettings) -> Sampler:
    name, size = control.choices.sampler, run.spaces.observation_size
    return SAMPLERS[name].build(run.settings.stages[name], size, **flatten(control.sampling))


def model_of(run: Run, control: ControlSettings, trained: Trained) -> Model:
    agent, sampler, healthy = run.agent, sampler_of(run, control), run.task.healthy_range()
    transitions, rewards = trained.sampler, trained.reward
    if control.choices.precision == "bfloat16":
        transitions, rewards = (
            dataclasses.replace(w, params=halve_hidden(w.params)) for w in (transitions, rewards)
        )

    def goes_on(s: Array, a: Array, next_s: Array) -> Array:
        if healthy is not None:
            return jnp.all((healthy[0] < next_s) & (next_s < healthy[1])).astype(s.dtype)
        assert trained.survival is not None
        # Fitted on few terminal rows, its slope is mostly noise, which Q's size would magnify.
        return jax.lax.stop_gradient(
            survival.predict(run.settings.of("survival", FitConfig), trained.survival, s, a)
        )

    can_end = healthy is not None or trained.survival is not None
    model = Model(
        policy=lambda params, s: agent.policy(dataclasses.replace(trained.agent, actor=params), s),
        dynamics=lambda s, a, noise: sampler.sample(transitions, s, a, noise),
        reward=lambda s, a: reward.predict(run.settings.of("reward", FitConfig), rewards, s, a),
        value=lambda s, a: agent.values(trained.agent, s, a).min(),
        discount=run.settings.discount,
        noise_shape=sampler.noise_shape,
        survival=goes_on if can_end and control.choices.ends else None,
    )
    return in_full_precision(model)
