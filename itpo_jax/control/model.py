"""A run's trained parts, and the `Model` that they make."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from flax import struct

from itpo_jax.agents.parts import AgentWeights
from itpo_jax.config.control import ControlSettings
from itpo_jax.core.nets import halve_hidden
from itpo_jax.core.settings import flatten
from itpo_jax.core.types import Array
from itpo_jax.planning import value
from itpo_jax.planning.rollout import Model, in_full_precision, outcome
from itpo_jax.planning.value import ValueConfig, ValueWeights
from itpo_jax.store.run import Run
from itpo_jax.training import stages
from itpo_jax.training.imagination import World, ensemble_model, gaussian, survival_of
from itpo_jax.world import SAMPLERS, ensemble, reward
from itpo_jax.world.ensemble import Ensemble, EnsembleConfig, Prediction
from itpo_jax.core.fit import FitConfig, Weights
from itpo_jax.world.sampler import Sampler, is_residual


class Trained(struct.PyTreeNode):
    """What one controller reads. The rest is None."""

    agent: AgentWeights
    sampler: Weights
    survival: Weights | None
    ensemble: Ensemble | None = None
    value: ValueWeights | None = None
    reward: Weights | None = None  # with the critic

    @property
    def reward_std(self) -> Array:
        if self.reward:
            return self.reward.targets.std
        assert self.ensemble
        return self.ensemble.coverage.reward_std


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


def sampler_of(run: Run, control: ControlSettings) -> Sampler:
    name, size = control.choices.sampler, run.spaces.observation_size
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

    if not choices.critic:
        config, values = settings.of("value", ValueConfig), trained.value
        assert members and values
        model = ensemble_model(
            run,
            World(trained.agent, members, trained.survival),
            penalty=choices.penalty,
            fall_cost=config.fall_cost,
            ends=choices.ends,
            draw=draw,
        )
        model = dataclasses.replace(model, value=lambda s, a: value.predict(config, values, s))
        return in_full_precision(dataclasses.replace(model, noise_shape=sampler.noise_shape))

    def dynamics(s: Array, a: Array, noise: Array) -> Array:
        config = settings.of("ensemble", EnsembleConfig)
        return draw(ensemble.predict(config, members, s, a) if members else None, s, a, noise)

    agent = run.agent
    assert rewards
    model = Model(
        policy=lambda params, s: agent.policy(dataclasses.replace(trained.agent, actor=params), s),
        dynamics=dynamics,
        reward=lambda s, a: reward.predict(settings.of("reward", FitConfig), rewards, s, a),
        value=lambda s, a: agent.values(trained.agent, s, a).min(),
        discount=settings.discount,
        noise_shape=sampler.noise_shape,
        survival=survival_of(run, trained.survival) if choices.ends else None,
    )
    return in_full_precision(model)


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
