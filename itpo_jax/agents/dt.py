"""Implements Decision Transformer (Chen et al., arXiv:2106.01345).

Each step gives three tokens: the return still to come, the state and the action. A controller is
told no reward, so a small model of the reward lowers the return that is asked for.
"""

import dataclasses
import math

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from flax import struct

from itpo_jax.agents.parts import Agent, AgentSpec, AgentWeights
from itpo_jax.core.causal import Causal, small_normal
from itpo_jax.core.errors import require
from itpo_jax.core.nets import MLP, LayerNorm, Standardizer, Trainable, run
from itpo_jax.core.recipe import DatasetFacts, StageConfig
from itpo_jax.core.sequences import ages, has_next, masked_mean, returns_to_go
from itpo_jax.core.settings import Changes, numbers_in, setting
from itpo_jax.core.types import Array, Batch, Key, Learner, Metrics, Params, Recurrent

_TARGETS = {"halfcheetah": "6000", "hopper": "3600", "walker2d": "5000"}
_REWARD = MLP(1, 64, 2)


@dataclasses.dataclass(frozen=True, kw_only=True)
class DtConfig(StageConfig):
    """The defaults are the authors' for Gym-MuJoCo."""

    steps: int = 100_000
    width: int = setting(128, "of each token", low=1)
    depth: int = setting(3, "layers", low=1)
    heads: int = setting(1, "of attention", low=1)
    context: int = setting(20, "steps that it reads", low=1)
    longest: int = setting(1000, "time steps with an embedding of their own", low=1)
    dropout: float = setting(0.1, "in training", high=0.9)
    batch_size: int = setting(64, "windows per update", low=1)
    learning_rate: float = setting(1e-4, "AdamW's rate")
    final_rate: float = setting(1.0, "share of that rate left after a cosine decay", high=1)
    warm_up: float = setting(0.1, "share of the updates over which the rate rises", high=0.9)
    weight_decay: float = setting(1e-4, "AdamW's")
    clip_norm: float = setting(0.25, "bound on the gradient's norm", low=1e-12)
    return_scale: float = setting(0.0, "unit of the returns; 0 is the largest in the log")
    target_return: str = setting("", "asked of an episode (default: the log's best)", low=-math.inf)

    def check(self) -> None:
        require(self.width % self.heads == 0, "dt.width must be a multiple of dt.heads.")
        require(len(numbers_in(self.target_return)) <= 1, "dt.target_return takes one number.")


class Window(struct.PyTreeNode):
    """These are K consecutive steps. No step reads a later one, so padding goes at the end."""

    returns: Array  # [K] still to come
    states: Array  # [K, S]
    actions: Array  # [K, A]
    times: Array  # [K] since the episode's start


class Actor(struct.PyTreeNode):
    params: dict[str, Params]  # the transformer's and the reward model's
    rewards: Standardizer
    return_scale: Array
    target: Array


class _Transformer(nn.Module):
    config: DtConfig

    @nn.compact
    def __call__(self, window: Window, key: Key | None = None) -> Array:
        c, times = self.config, jnp.minimum(window.times, self.config.longest - 1)
        parts = window.returns[:, None], window.states, window.actions
        tokens = jnp.stack([nn.Dense(c.width)(part) for part in parts], 1)
        tokens += nn.Embed(c.longest, c.width, embedding_init=small_normal)(times)[:, None]
        x = LayerNorm()(tokens.reshape(-1, c.width))
        blocks = Causal(c.width, c.depth, c.heads, c.dropout, nn.relu)
        x = blocks(x, jnp.tri(len(x), dtype=bool), key)[0]
        return jnp.tanh(nn.Dense(window.actions.shape[-1], kernel_init=small_normal)(x[1::3]))


def predict(config: DtConfig, w: AgentWeights, window: Window, key: Key | None = None) -> Array:
    """Returns [K, A] actions, each read from its step's state token."""
    actor = _actor(w)
    scaled = window.replace(
        returns=window.returns / actor.return_scale, states=w.states.encode(window.states)
    )
    return jnp.asarray(_Transformer(config).apply(actor.params["transformer"], scaled, key))


def _actor(w: AgentWeights) -> Actor:
    assert isinstance(w.actor, Actor)
    return w.actor


def _reward(w: AgentWeights, s: Array, a: Array, next_s: Array) -> Array:
    """Returns a step's reward, standardised."""
    inputs = jnp.concatenate([w.states.encode(s), a, w.states.encode(next_s)], -1)
    return run(_REWARD, _actor(w).params["reward"], inputs)[..., 0]


def loss(config: DtConfig, w: AgentWeights, batch: Batch, key: Key) -> tuple[Array, Metrics]:
    """Returns the actions' squared error over every real step, plus the reward model's."""
    assert batch.valid is not None and batch.returns is not None and batch.ages is not None
    window = Window(batch.returns, batch.observations, batch.actions, batch.ages)
    keys = jax.random.split(key, len(batch))
    actions = jax.vmap(lambda *each: predict(config, w, *each))(window, keys)
    rewards = _reward(w, batch.observations, batch.actions, batch.next_observations)
    miss = rewards - _actor(w).rewards.encode(batch.rewards)
    found = {
        "actor_loss": masked_mean(jnp.square(actions - batch.actions), batch.valid[..., None]),
        "reward_loss": masked_mean(jnp.square(miss), batch.valid * has_next(batch)),
    }
    return found["actor_loss"] + found["reward_loss"], found


def recurrent(
    config: DtConfig, w: AgentWeights, action_size: int, target: float | None
) -> Recurrent:
    """Returns the policy, whose memory is its last steps and how many it has taken."""
    actor, K = _actor(w), config.context

    def init() -> tuple[Window, Array]:
        states, actions = jnp.zeros((K, len(w.states.mean))), jnp.zeros((K, action_size))
        return Window(jnp.zeros(K), states, actions, jnp.zeros(K, int)), jnp.zeros((), int)

    def step(memory: tuple[Window, Array], s: Array) -> tuple[tuple[Window, Array], Array]:
        window, time = memory
        last = jax.tree.map(lambda x: x[jnp.minimum(time, K) - 1], window)
        earned = actor.rewards.decode(_reward(w, last.states, last.actions, s))
        wanted = jnp.where(
            time > 0, last.returns - earned, actor.target if target is None else target
        )
        place = jnp.minimum(time, K - 1)

        def append(column: Array, new: Array) -> Array:
            return jnp.where(time >= K, jnp.roll(column, -1, 0), column).at[place].set(new)

        window = jax.tree.map(append, window, Window(wanted, s, jnp.zeros(action_size), time))
        action = predict(config, w, window)[place]
        return (window.replace(actions=window.actions.at[place].set(action)), time + 1), action

    return Recurrent(init, step)


class DtState(struct.PyTreeNode):
    nets: Trainable
    weights: AgentWeights  # with no `params`, which are those of `nets`

    def with_params(self, params: Params) -> AgentWeights:
        return self.weights.replace(actor=_actor(self.weights).replace(params=params))


def _best_return(returns: Array, ages: Array) -> Array:
    """Returns the best episode's. Where rewards are costs, a short one does not count as best."""
    half = ages.max() // 2
    long = ages[jnp.minimum(jnp.arange(len(ages)) + half, len(ages) - 1)] == half
    return jnp.where((ages == 0) & (long | (returns > 0)), returns, -jnp.inf).max()


def agent(config: DtConfig, action_size: int, discount: float) -> Agent[DtState]:
    peak, rising = config.learning_rate, int(config.warm_up * config.steps)
    rate = optax.warmup_cosine_decay_schedule(
        0, peak, rising, config.steps, peak * config.final_rate
    )
    adamw = optax.adamw(rate, weight_decay=config.weight_decay)
    # Each is clipped alone, so that the reward model has no bearing on the transformer.
    optimizer = optax.partition(
        {
            "transformer": optax.chain(optax.clip_by_global_norm(config.clip_norm), adamw),
            "reward": optax.adam(optax.cosine_decay_schedule(3e-3, config.steps)),
        },
        {name: name for name in ("transformer", "reward")},
    )

    def init(key: Key, rows: Batch) -> DtState:
        assert rows.returns is not None and rows.ages is not None
        s, a, keys = rows.observations[:1], rows.actions[:1], jax.random.split(key)
        first = Window(rows.returns[:1], s, a, rows.ages[:1])
        params = {
            "transformer": _Transformer(config).init(keys[0], first),
            "reward": _REWARD.init(keys[1], jnp.hstack([s, a, s])),
        }
        best = _best_return(rows.returns, rows.ages)
        target = jnp.float32(numbers_in(config.target_return)[0]) if config.target_return else best
        scale = jnp.float32(config.return_scale or jnp.abs(rows.returns).max() + 1e-6)
        actor = Actor({}, Standardizer.fit(rows.rewards), scale, target)
        states = Standardizer.for_inputs(rows.observations)
        return DtState(Trainable.create(params, optimizer), AgentWeights(actor, (), states))

    def update(state: DtState, batch: Batch, key: Key, index: Array) -> tuple[DtState, Metrics]:
        nets, metrics = state.nets.descend(
            lambda params: loss(config, state.with_params(params), batch, key), optimizer
        )
        return state.replace(nets=nets), metrics

    def first_action(w: AgentWeights, s: Array) -> Array:
        policy = recurrent(config, w, action_size, None)
        return policy.step(policy.init(), s)[1]

    return Agent(
        Learner(init, update, config.batch_size, window=config.context),
        weights=lambda state: state.with_params(state.nets.params),
        policy=first_action,
        values=lambda w, s, a: jnp.full(1, jnp.nan),  # it has no critic
        recurrent=lambda w, target: recurrent(config, w, action_size, target),
    )


def _published(facts: DatasetFacts) -> Changes:
    target = _TARGETS.get(facts.task.partition("-")[0])
    return {"return_scale": 1000.0, "target_return": target} if target else {}


SPEC = AgentSpec(
    config=DtConfig(),
    published=_published,
    small={
        **{"steps": 15_000, "width": 64, "depth": 2, "context": 3, "batch_size": 64},
        **{"dropout": 0.0, "warm_up": 0.02, "target_return": ""},
    },
    build=agent,
    prepare=lambda config, rows: rows.replace(returns=returns_to_go(rows, 1, 0), ages=ages(rows)),
    acts_by="dt",
)
