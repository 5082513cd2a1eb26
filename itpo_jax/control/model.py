"""A controller plans either with the learned value V or with the critic. Each makes a `Model`."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, Self

import jax.numpy as jnp
from flax import struct

from itpo_jax.agents.parts import AgentWeights
from itpo_jax.control.settings import Choices, ControlSettings
from itpo_jax.core.fit import FitConfig, Weights
from itpo_jax.core.nets import halve_hidden
from itpo_jax.core.settings import flatten
from itpo_jax.core.types import Array
from itpo_jax.planning import LEARNED, PLANNERS, value
from itpo_jax.planning.context import Context
from itpo_jax.planning.rollout import Model, TrajectoryModel, outcome
from itpo_jax.planning.value import ValueConfig, ValueWeights
from itpo_jax.run import stages, weights
from itpo_jax.run.imagination import World, ensemble_model, gaussian, rewards_of, survival_of
from itpo_jax.run.record import Run
from itpo_jax.world import SAMPLERS, ensemble, reward
from itpo_jax.world.ensemble import Ensemble, EnsembleConfig, Prediction
from itpo_jax.world.residual import Residual
from itpo_jax.world.sampler import is_residual

Earned = Callable[[Array, Array, Array], Array]  # (s, a, s') -> the reward that comes with a step
Now = tuple[Context, Residual | None]


class _Transitions:
    """Draws next states from the controller's sampler."""

    def __init__(self, run: Run, control: ControlSettings, trained: Weights) -> None:
        name = control.choices.sampler
        config, size = run.settings.stages[name], run.spaces.state_size
        self.sampler = SAMPLERS[name].build(config, size, **flatten(control.sampling))
        self._residual, self._weights = is_residual(config), trained

    def draw(self, prediction: Prediction | None, s: Array, a: Array, noise: Array) -> Array:
        drawn = self.sampler.sample(self._weights, s, a, noise)
        if prediction is None:
            return drawn
        return (
            gaussian(prediction, s, a, drawn) if self._residual else drawn + prediction.correction
        )

    def trajectory_model(self, earned: Earned) -> TrajectoryModel | None:
        if self.sampler.ahead is None:
            return None
        states = functools.partial(self.sampler.ahead, self._weights)
        return TrajectoryModel(states=states, earned=earned, passes=self.sampler.passes)


class Trained(struct.PyTreeNode):
    """These are the weights that one controller reads."""

    agent: AgentWeights
    sampler: Weights
    survival: Weights | None
    ensemble: Ensemble | None
    value: ValueWeights | None = None
    reward: Weights | None = None
    learned: Weights | None = None  # the planner's own models

    falls_back: ClassVar[bool]  # the base policy acts on an observation far outside the log

    @staticmethod
    @abc.abstractmethod
    def stages(run: Run, sampler: str) -> list[str]:
        """Returns the stages that must be trained."""

    @classmethod
    @abc.abstractmethod
    def load(cls, run: Run, sampler: str) -> Self:
        """Reads those stages' weights."""

    @abc.abstractmethod
    def cost_unit(self, run: Run) -> Array:
        """Returns the unit of the behaviour-cloning penalty, in scaled rewards."""

    @abc.abstractmethod
    def _model(self, run: Run, choices: Choices, transitions: _Transitions, now: Now) -> Model: ...

    def model(
        self,
        run: Run,
        control: ControlSettings,
        context: Context | None = None,
        residual: Residual | None = None,
    ) -> Model:
        """Returns the model that the controller plans in. With no context, all is as logged."""
        context = context or Context.unchanged(run.spaces.action_size, jnp.zeros(run.goals.size))
        if control.choices.precision == "bfloat16":
            world = {name: getattr(self, name) for name in ("sampler", "ensemble", "reward")}
            self = dataclasses.replace(self, **halve_hidden(world))
        transitions = _Transitions(run, control, self.sampler)
        return self._model(run, control.choices, transitions, (context, residual))

    def forecast(
        self, run: Run, model: Model, s: Array, a: Array, residual: Residual | None
    ) -> tuple[Array, Array]:
        """Returns the next state's mean and expected error. With no ensemble, that is NaN."""
        if self.ensemble is None:
            return outcome(model, s, a, jnp.zeros(model.noise_shape or s.shape))[0], jnp.nan * s
        config = run.settings.of("ensemble", EnsembleConfig)
        found = ensemble.predict(config, self.ensemble, s, a, residual)
        return found.next_state, ensemble.expected_error(self.ensemble, found)


class WithValue(Trained):
    """Rollouts earn the ensemble's penalised rewards, and end in V."""

    falls_back: ClassVar[bool] = True
    stages = staticmethod(stages.value_stages)

    @classmethod
    def load(cls, run: Run, sampler: str) -> Self:
        world, transitions = weights.load_world(run), weights.fitted_weights(run, sampler)
        values = weights.value_state(run, world).weights
        return cls(world.agent, transitions, world.survival, world.ensemble, values)

    def cost_unit(self, run: Run) -> Array:
        assert self.ensemble
        return rewards_of(run, self.ensemble).cost_unit() * self.ensemble.caution

    def _model(self, run: Run, choices: Choices, transitions: _Transitions, now: Now) -> Model:
        config, values = run.settings.of("value", ValueConfig), self.value
        assert self.ensemble and values
        context, residual = now
        drawn_by = functools.partial(
            ensemble_model,
            run,
            World(self.agent, self.ensemble, self.survival),
            penalty=choices.penalty,
            failure_cost=config.fall_cost,
            ends=choices.ends,
            goal=context.goal,
            limit_cost=config.limit_cost,
            residual=residual,
        )
        given_next = drawn_by(draw=lambda prediction, s, a, next_s: next_s)
        model = dataclasses.replace(
            drawn_by(draw=transitions.draw),
            noise_shape=transitions.sampler.noise_shape,
            leap=transitions.trajectory_model(lambda *step: outcome(given_next, *step)[1]),
        )
        return value.with_value(config, model, values, context, run.spaces.moves)


class WithCritic(Trained):
    """Rollouts earn the reward model's rewards, and end in the agent's critic, as in the paper."""

    falls_back: ClassVar[bool] = False
    stages = staticmethod(stages.critic_stages)

    @classmethod
    def load(cls, run: Run, sampler: str) -> Self:
        residual = is_residual(run.settings.stages[sampler])
        return cls(
            agent=weights.agent_weights(run),
            sampler=weights.fitted_weights(run, sampler),
            survival=weights.survival_weights(run) if run.has("survival") else None,
            ensemble=weights.ensemble_weights(run) if residual else None,
            reward=None if run.reward else weights.fitted_weights(run, "reward"),
        )

    def cost_unit(self, run: Run) -> Array:
        return self.reward.targets.std if self.reward else jnp.ones(())

    def _model(self, run: Run, choices: Choices, transitions: _Transitions, now: Now) -> Model:
        agent, settings, members, rewards = run.agent, run.settings, self.ensemble, self.reward

        def earned(s: Array, a: Array) -> Array:
            if rewards is None:
                return run.known_reward(s, a)
            return reward.predict(settings.of("reward", FitConfig), rewards, s, a)

        def dynamics(s: Array, a: Array, noise: Array) -> Array:
            config = settings.of("ensemble", EnsembleConfig)
            prediction = ensemble.predict(config, members, s, a) if members else None
            return run.next_state(s, a, transitions.draw(prediction, s, a, noise))

        return Model(
            policy=lambda params, s: agent.policy(dataclasses.replace(self.agent, actor=params), s),
            dynamics=dynamics,
            reward=earned,
            value=lambda s, a: agent.values(self.agent, s, a).min(),
            discount=settings.discount,
            noise_shape=transitions.sampler.noise_shape,
            survival=survival_of(run, self.survival) if choices.ends else None,
            leap=transitions.trajectory_model(lambda s, a, next_s: jnp.zeros_like(s[0])),
        )


class AgentAlone(Trained):
    """The planner reads only its own agent, so there is no world to imagine in."""

    falls_back: ClassVar[bool] = False

    @staticmethod
    def stages(run: Run, sampler: str) -> list[str]:
        return [run.agent_name]

    @classmethod
    def load(cls, run: Run, sampler: str) -> Self:
        return cls.of(weights.agent_weights(run))

    @classmethod
    def of(cls, agent: AgentWeights) -> Self:
        unread = Weights((), agent.states, agent.states)
        return cls(agent, sampler=unread, survival=None, ensemble=None)

    def cost_unit(self, run: Run) -> Array:
        return jnp.ones(())

    def _model(self, run: Run, choices: Choices, transitions: _Transitions, now: Now) -> Model:
        agent = run.agent
        return Model(
            policy=lambda params, s: agent.policy(dataclasses.replace(self.agent, actor=params), s),
            dynamics=lambda s, a, noise: jnp.nan * s,
            reward=lambda s, a: jnp.float32(jnp.nan),
            value=lambda s, a: agent.values(self.agent, s, a).min(),
            discount=run.settings.discount,
        )


def kind_of(choices: Choices) -> type[Trained]:
    if PLANNERS[choices.planner].is_base:
        return AgentAlone
    return WithCritic if choices.critic else WithValue


def load_trained(run: Run, choices: Choices) -> Trained:
    """Returns all that a controller reads, with the models that its planner brings."""
    trained, spec = kind_of(choices).load(run, choices.sampler), PLANNERS[choices.planner]
    if spec.learns:
        return trained.replace(learned=weights.fitted_weights(run, choices.planner))
    return trained.replace(agent=weights.agent_weights(run)) if spec.agent else trained


def digests_for(run: Run, choices: Choices) -> dict[str, str]:
    """Returns the digests of all the weights that a controller reads."""
    names = kind_of(choices).stages(run, choices.sampler)
    return run.digests([*names, "survival", *LEARNED.keys() & {choices.planner}])
