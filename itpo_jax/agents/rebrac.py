"""ReBRAC (Tarasov et al., arXiv:2305.09836)."""

import dataclasses

import jax
import jax.numpy as jnp
import optax
from flax import struct

from itpo_jax.agents.parts import Agent, AgentWeights, TwinCritic, td_loss
from itpo_jax.nets import MLP, Standardizer, Trainable, halve_hidden, run
from itpo_jax.settings import setting
from itpo_jax.types import Array, Batch, Key, Learner, Metrics, Params


@dataclasses.dataclass(frozen=True, kw_only=True)
class RebracConfig:
    """The defaults are the authors' for Gym-MuJoCo; the two penalties are set per dataset."""

    steps: int = setting(1_000_000, "critic updates", low=1)
    width: int = setting(256, "units per hidden layer", low=1)
    depth: int = setting(3, "hidden layers", low=1)
    batch_size: int = setting(1024, "rows per update", low=1)
    actor_learning_rate: float = setting(1e-3, "Adam's rate for the actor")
    critic_learning_rate: float = setting(1e-3, "Adam's rate for the critics")
    final_rate: float = setting(1.0, "share of the rates left after a cosine decay", high=1)
    polyak: float = setting(0.005, "rate at which the targets follow", high=1)
    actor_penalty: float = setting(0.05, "behaviour-cloning weight in the actor's loss")
    critic_penalty: float = setting(0.01, "behaviour-cloning weight in the critics' target")
    target_noise: float = setting(0.2, "standard deviation of the target action's noise")
    target_noise_clip: float = setting(0.5, "bound on that noise")
    actor_every: int = setting(2, "critic updates per actor update", low=1)
    standardize: bool = setting(False, "standardise the states")
    bfloat16: bool = setting(False, "train with bfloat16 products between the hidden layers")


class RebracState(struct.PyTreeNode):
    actor: Trainable
    critic: Trainable
    target_actor: Params
    target_critic: Params
    states: Standardizer


def agent(config: RebracConfig, action_size: int, discount: float) -> Agent[RebracState]:
    actor = MLP(action_size, config.width, config.depth, hidden_bias=0.1, output_bound=1e-3)
    critic = TwinCritic(config.width, config.depth)

    def adam(rate: float, updates: int) -> optax.GradientTransformation:
        return optax.adam(optax.cosine_decay_schedule(rate, max(updates, 1), config.final_rate))

    actor_adam = adam(config.actor_learning_rate, config.steps // config.actor_every)
    critic_adam = adam(config.critic_learning_rate, config.steps)

    def rounded(params: Params) -> Params:
        return halve_hidden(params) if config.bfloat16 else params

    def act(params: Params, s: Array) -> Array:
        return jnp.tanh(run(actor, rounded(params), s))

    def judge(params: Params, s: Array, a: Array) -> Array:
        return run(critic, rounded(params), s, a)

    def init(key: Key, rows: Batch) -> RebracState:
        actor_key, critic_key = jax.random.split(key)
        s, a = rows.observations[:1], rows.actions[:1]
        actor_params, critic_params = actor.init(actor_key, s), critic.init(critic_key, s, a)
        return RebracState(
            actor=Trainable.create(actor_params, actor_adam),
            critic=Trainable.create(critic_params, critic_adam),
            target_actor=actor_params,
            target_critic=critic_params,
            states=Standardizer.fit(rows.observations)
            if config.standardize
            else Standardizer(jnp.zeros_like(s[0]), jnp.ones_like(s[0])),
        )

    def critic_target(state: RebracState, batch: Batch, key: Key) -> Array:
        """y = r + γ(1 - d)·[min Q_target(s', a') - β_critic·|a' - â'|²]."""
        next_s = state.states.encode(batch.next_observations)
        noise = config.target_noise * jax.random.normal(key, batch.actions.shape)
        noise = noise.clip(-config.target_noise_clip, config.target_noise_clip)
        next_a = (act(state.target_actor, next_s) + noise).clip(-1, 1)
        penalty = config.critic_penalty * jnp.square(next_a - batch.next_actions).sum(-1)
        ahead = judge(state.target_critic, next_s, next_a).min(0) - penalty
        return batch.rewards + discount * batch.continues * ahead

    def update_actor(state: RebracState, batch: Batch) -> tuple[RebracState, Metrics]:
        s = state.states.encode(batch.observations)

        def loss(params: Params) -> tuple[Array, Metrics]:
            """β_actor·|π(s) - a|² - q / sg(mean |q|)."""
            actions = act(params, s)
            q = judge(state.critic.params, s, actions).min(0)
            distance = jnp.square(actions - batch.actions).sum(-1).mean()
            scale = jax.lax.stop_gradient(jnp.abs(q).mean())
            value = config.actor_penalty * distance - q.mean() / scale
            return value, {"actor_loss": value, "action_distance": distance}

        new_actor, metrics = state.actor.descend(loss, actor_adam)
        # As in the authors' code, the target averages in the actor from before this step.
        target_actor, target_critic = optax.incremental_update(
            (state.actor.params, state.critic.params),
            (state.target_actor, state.target_critic),
            config.polyak,
        )
        return RebracState(
            new_actor, state.critic, target_actor, target_critic, state.states
        ), metrics

    def keep_actor(state: RebracState, batch: Batch) -> tuple[RebracState, Metrics]:
        return state, dict.fromkeys(("actor_loss", "action_distance"), jnp.float32(jnp.nan))

    def update(
        state: RebracState, batch: Batch, key: Key, index: Array
    ) -> tuple[RebracState, Metrics]:
        s, target = state.states.encode(batch.observations), critic_target(state, batch, key)
        new_critic, metrics = state.critic.descend(
            lambda params: td_loss(judge(params, s, batch.actions), target), critic_adam
        )
        state = dataclasses.replace(state, critic=new_critic)
        due = index % config.actor_every == 0
        state, actor_metrics = jax.lax.cond(due, update_actor, keep_actor, state, batch)
        return state, metrics | actor_metrics

    return Agent(
        learner=Learner(init, update, config.batch_size),
        weights=lambda state: AgentWeights(state.actor.params, state.critic.params, state.states),
        policy=lambda w, s: jnp.tanh(run(actor, w.actor, w.states.encode(s))),
        values=lambda w, s, a: run(critic, w.critic, w.states.encode(s), a),
    )
