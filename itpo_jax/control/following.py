"""Keeps a run's ensemble true to a plant that changes: first its actuators, and then the rest."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from flax import struct

from itpo_jax.core.flow import when
from itpo_jax.core.types import Array
from itpo_jax.world import ensemble, tracking
from itpo_jax.world.actuators import Actuators
from itpo_jax.world.ensemble import Ensemble, EnsembleConfig
from itpo_jax.world.residual import Residual
from itpo_jax.world.tracking import Belief

_LOGGED_STATES = 128  # on which the residual's features are centred
_SLIGHT_DELAY = 0.02  # of a step, which is not worth a prediction
_LARGEST_MISS = 3.0  # that the residual learns from, in deviations of a column's change


class Tracked(struct.PyTreeNode):
    """This is all that a controller has learned of its plant."""

    belief: Belief
    residual: Residual


@dataclasses.dataclass(frozen=True)
class Follower:
    config: EnsembleConfig
    weights: Ensemble

    def first(self, policy: Callable[[Array], Array]) -> Tracked:
        coverage, structure = self.weights.coverage, self.weights.structure
        s = coverage.states.decode(coverage.kept[:_LOGGED_STATES])
        logged = ensemble.features(self.config, self.weights, s, jax.vmap(policy)(s))
        return Tracked(
            tracking.first_belief(structure.actions),
            Residual.first(logged, len(structure.predicted)),
        )

    def as_received(self, actuators: Actuators, s: Array) -> Array:
        """Returns the state with what the plant received, where its history has the commands."""
        structure = self.weights.structure
        if not structure.history:
            return s
        commands, known = structure.past_actions(s)
        earlier = jnp.vstack([commands[1:], commands[-1]])
        received = jax.vmap(actuators.received)(commands, earlier).clip(-1, 1)
        return structure.with_past_actions(s, known[:, None] * received)

    def ahead(self, actuators: Actuators, s: Array, last: Array) -> Array:
        """Returns the state in which a command will take effect, as in Smith's predictor (1957)."""
        a = actuators.received(last, last).clip(-1, 1)

        def later(s: Array) -> Array:
            after = ensemble.predict(self.config, self.weights, s, a).next_state
            return s + actuators.delay * (after - s)

        return when(actuators.delay > _SLIGHT_DELAY, later, self.as_received(actuators, s))

    def observe(self, tracked: Tracked, before: Array, commands: Array, after: Array) -> Tracked:
        """Learns from one real step. `commands` [2, A] are its own, and the one before it."""
        config, weights, structure = self.config, self.weights, self.weights.structure
        columns, (past, known) = structure.predicted, structure.past_actions(before)

        def miss(received: Array) -> tuple[Array, Array]:
            s = structure.with_past_actions(before, received[1:])
            found = ensemble.predict(config, weights, s, received[0])
            error = ensemble.expected_error(weights, found)
            return (after - found.next_state)[columns], jnp.square(error[columns])

        earlier = jnp.where(jnp.isnan(commands[1]), commands[0], commands[1])
        every = jnp.vstack([commands[0], past, past[-1] if structure.history else earlier])
        belief = tracking.observe(
            tracked.belief, miss, every, jnp.append(True, known), weights.caution
        )
        s = self.as_received(belief.actuators, before)
        a = belief.actuators.received(commands[0], earlier).clip(-1, 1)
        misses, variances = miss(jnp.vstack([a, structure.past_actions(s)[0]]))
        residual = tracked.residual.observe(
            ensemble.features(config, weights, s, a),
            misses,
            jnp.sqrt(variances),
            _LARGEST_MISS * weights.targets.std[columns],
        )
        return Tracked(belief, residual)
