"""A run's trained parts, and the `Model` that they make."""

import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
from flax import struct

from itpo_jax.agents.parts import AgentWeights
from itpo_jax.control.settings import Choices, ControlSettings
from itpo_jax.core.fit import FitConfig, Weights
from itpo_jax.core.nets import halve_hidden
from itpo_jax.core.settings import flatten
from itpo_jax.core.types import Array
from itpo_jax.planning import PLANNERS, value
from itpo_jax.planning.rollout import Leap, Model, outcome
from itpo_jax.planning.value import ValueConfig, ValueWeights
from itpo_jax.run import imagination, stages
from itpo_jax.run.imagination import World, ensemble_model, gaussian, survival_of
from itpo_jax.run.record import Run
from itpo_jax.world import SAMPLERS, ensemble, reward
from itpo_jax.world.ensemble import Ensemble, EnsembleConfig, Prediction
from itpo_jax.world.sampler import Sampler, is_residual


class Trained(struct.PyTreeNode):
    """What one controller reads. The rest is None."""

    agent: AgentWeights
    sampler: Weights
    survival: Weights | None
    ensemble: Ensemble | None = None
    value: ValueWeights | None = None
    reward: Weights | None = None  # with the critic
    learned: Weights | None = None  # the planner's own

    def cost_unit(self, run: Run) -> Array:
        if self.reward:
            return self.reward.targets.std
        assert self.ensemble
        return imagination.cost_unit(run, self.ensemble)


def load_trained(run: Run, sampler: str, *, critic: bool = False) -> Trained:
    transitions = stages.fitted_weights(run, sampler)
    if not critic:
        world = stages.load_world(run)
        values = stages.value_state(run, world).weights
        return Trained(world.agent, transitions, world.survival, world.ensemble, values)
    residual = is_residual(run.settings.stages[sampler])
    return Trained(
        agent=stages.agent_weights(run),
        sampler=transitions,
        survival=stages.survival_weights(run),
        ensemble=stages.ensemble_weights(run) if residual else None,
        reward=stages.fitted_weights(run, "reward"),
    )


def load_for(run: Run, choices: Choices) -> Trained:
    """With what the planner brings with it."""
    trained = load_trained(run, choices.sampler, critic=choices.critic)
    spec = PLANNERS[choices.planner]
    if spec.learns:
        return trained.replace(learned=stages.fitted_weights(run, choices.planner))
    return trained.replace(agent=stages.agent_weights(run)) if spec.agent else trained


def sampler_of(run: Run, control: ControlSettings) -> Sampler:
    name, size = control.choices.sampler, run.spaces.state_size
    return SAMPLERS[name].build(run.settings.stages[name], size, **flatten(control.sampling))


def model_of(run: Run, control: ControlSettings, trained: Trained) -> Model:
    choices, sampler, settings = control.choices, sampler_of(run, control), run.settings
    transitions, members, rewards = trained.sampler, trained.ensemble, trained.reward
    if choices.precision == "bfloat16":
        transitions, members, rewards = halve_hidden((transitions, members, rewards))
    residual = is_residual(settings.stages[choices.sampler])

    def draw(found: Prediction | None, s: Array, a: Array, noise: Array) -> Array:
        drawn = sampler.sample(transitions, s, a, noise)
        return gaussian(found, s, a, drawn) if found and residual else drawn

    def leap(earned: Callable[[Array, Array, Array], Array]) -> Leap | None:
        if sampler.ahead is None:
            return None
        states = functools.partial(sampler.ahead, transitions)
        return Leap(states=states, earned=earned, passes=sampler.passes)

    if not choices.critic:
        config, values = settings.of("value", ValueConfig), trained.value
        assert members and values
        drawn_by = functools.partial(
            ensemble_model,
            run,
            World(trained.agent, members, trained.survival),
            penalty=choices.penalty,
            fall_cost=config.fall_cost,
            ends=choices.ends,
        )
        told = drawn_by(draw=lambda found, s, a, next_s: next_s)
        return dataclasses.replace(
            drawn_by(draw=draw),
            value=lambda s, a: value.predict(config, values, s),
            noise_shape=sampler.noise_shape,
            leap=leap(lambda s, a, next_s: outcome(told, s, a, next_s)[1]),
        )

    def dynamics(s: Array, a: Array, noise: Array) -> Array:
        config = settings.of("ensemble", EnsembleConfig)
        return draw(ensemble.predict(config, members, s, a) if members else None, s, a, noise)

    agent = run.agent
    assert rewards
    return Model(
        policy=lambda params, s: agent.policy(dataclasses.replace(trained.agent, actor=params), s),
        dynamics=dynamics,
        reward=lambda s, a: reward.predict(settings.of("reward", FitConfig), rewards, s, a),
        value=lambda s, a: agent.values(trained.agent, s, a).min(),
        discount=settings.discount,
        noise_shape=sampler.noise_shape,
        survival=survival_of(run, trained.survival) if choices.ends else None,
        leap=leap(lambda s, a, next_s: jnp.zeros_like(s[0])),
    )


def forecast_of(
    run: Run, trained: Trained, model: Model
) -> Callable[[Array, Array], tuple[Array, Array]]:
    """The next state's mean and spread. With no ensemble: the draw at zero noise, and NaN."""

    def forecast(s: Array, a: Array) -> tuple[Array, Array]:
        if trained.ensemble is None:
            return outcome(model, s, a, jnp.zeros(model.noise_shape or s.shape))[0], jnp.nan * s
        config = run.settings.of("ensemble", EnsembleConfig)
        found = ensemble.predict(config, trained.ensemble, s, a)
        return found.next_state, found.spread + 1e-6

    return forecast
