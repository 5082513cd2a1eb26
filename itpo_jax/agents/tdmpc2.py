"""Trains the model and the policy of TD-MPC2 (Hansen, Su and Wang, arXiv:2310.16828) offline."""

import dataclasses
from typing import Any, cast

import jax
import jax.numpy as jnp
import optax
from flax import struct

from itpo_jax.agents.latent_nets import BINS, GROUP, Head, decode, two_hot
from itpo_jax.agents.parts import Agent, AgentConfig, AgentSpec, AgentWeights
from itpo_jax.agents.soft import log_tanh_slope
from itpo_jax.core.errors import require
from itpo_jax.core.nets import Standardizer, Trainable, run
from itpo_jax.core.sequences import has_next, masked_mean
from itpo_jax.core.settings import setting
from itpo_jax.core.types import Array, Batch, Key, Latent, Learner, Metrics, Params

_LOG_STD = -10.0, 2.0
_CLIP_NORM, _ENCODER_RATE, _SCALE_RATE, _ENTROPY = 20.0, 0.3, 0.01, 1e-4
_LOSS_WEIGHTS = {"consistency_loss": 20.0, "reward_loss": 0.1, "critic_loss": 0.1, "end_loss": 1.0}


@dataclasses.dataclass(frozen=True, kw_only=True)
class TdMpc2Config(AgentConfig):
    width: int = 512
    critic_learning_rate: float = setting(3e-4, "Adam's rate for the model and the critics")
    polyak: float = 0.01
    standardize: bool = False
    layer_norm: bool = setting(True, "LayerNorm in every hidden layer")
    latent: int = setting(512, "size of the latent state", low=GROUP)
    encoder_width: int = setting(256, "units in the encoder's hidden layer", low=1)
    heads: int = setting(5, "Q networks", low=2)
    horizon: int = setting(3, "transitions in a training window", low=1)
    step_weight: float = setting(0.5, "factor on the loss of each later step", high=1)
    ends: bool = setting(False, "learn where episodes end, for the planner")
    squashed_entropy: bool = setting(False, "take the entropy after the tanh, not before it")
    bc_weight: float = setting(0.0, "weight of the actor's squared distance from the logged action")

    def check(self) -> None:
        require(self.latent % GROUP == 0, f"tdmpc2.latent must be a multiple of {GROUP}.")


class TdMpc2State(struct.PyTreeNode):
    model: Trainable  # the encoder, and the heads on (z, a)
    actor: Trainable
    target_critics: Params
    scale: Array  # of Q, from its 5th to its 95th percentile
    states: Standardizer


@dataclasses.dataclass(frozen=True)
class _Nets:
    config: TdMpc2Config
    action_size: int

    def net(self, name: str) -> Head:
        c = self.config
        if name == "encoder":
            return Head(c.latent, c.encoder_width, 1, c.layer_norm, simplicial=True)
        outputs = {"dynamics": c.latent, "actor": 2 * self.action_size, "end": 1}.get(name, BINS)
        scalar = name in ("reward", "critic")
        return Head(outputs, c.width, c.depth, c.layer_norm, name == "dynamics", scalar)

    def encode(self, model: Any, s: Array) -> Array:
        return run(self.net("encoder"), model["encoder"], s)

    def head(self, name: str, model: Any, z: Array, a: Array) -> Array:
        return run(self.net(name), model[name], jnp.concatenate([z, a], -1))

    def critics(self, heads: Any, z: Array, a: Array, key: Key | None = None) -> Array:
        """Returns the critics' logits, with the heads on the first axis."""
        x, net = jnp.concatenate([z, a], -1), self.net("critic")
        keys = [None] * len(heads) if key is None else jax.random.split(key, len(heads))
        pairs = zip(heads, keys, strict=True)
        return jnp.stack([cast(Array, net.apply(params, x, each)) for params, each in pairs])

    def two_values(self, heads: Any, z: Array, a: Array, key: Key) -> Array:
        """Returns the values of two random heads. Only those are run."""
        if len(heads) > 2:
            stacked = jax.tree.map(lambda *x: jnp.stack(x), *heads)
            chosen = jax.random.permutation(key, len(heads))[:2]
            heads = [jax.tree.map(lambda x, i=i: x[i], stacked) for i in chosen]
        return decode(self.critics(heads, z, a))

    def act(self, actor: Params, z: Array, key: Key | None = None) -> tuple[Array, Array]:
        """Returns an action and its negative log-density. With no key, the action is the mean."""
        (mean, raw), (low, high) = jnp.split(run(self.net("actor"), actor, z), 2, -1), _LOG_STD
        log_std = low + (high - low) * (jnp.tanh(raw) + 1) / 2
        noise = jnp.zeros_like(mean) if key is None else jax.random.normal(key, mean.shape)
        raw, entropy = mean + jnp.exp(log_std) * noise, log_std - jax.scipy.stats.norm.logpdf(noise)
        if self.config.squashed_entropy:
            entropy += log_tanh_slope(raw)
        return jnp.tanh(raw), entropy.sum(-1)


def _learner(nets: _Nets, discount: float) -> Learner[TdMpc2State]:
    config, clip = nets.config, optax.clip_by_global_norm(_CLIP_NORM)
    slower = optax.masked(optax.scale(_ENCODER_RATE), lambda x: {k: k == "encoder" for k in x})
    model_adam = optax.chain(clip, config.adam(config.critic_learning_rate), slower)
    actor_adam = optax.chain(clip, config.adam(config.actor_learning_rate))

    def over_steps(losses: Array, valid: Array) -> Array:
        """Returns the loss over the valid steps. Both arguments are [B, T]."""
        return masked_mean(losses * config.step_weight ** jnp.arange(valid.shape[1]), valid)

    def init(key: Key, rows: Batch) -> TdMpc2State:
        keys, z = iter(jax.random.split(key, 5 + config.heads)), jnp.zeros(config.latent)
        both = jnp.concatenate([z, rows.actions[0]])
        names = ["dynamics", "reward", *["end"] * config.ends]
        model: dict[str, Any] = {name: nets.net(name).init(next(keys), both) for name in names}
        model["encoder"] = nets.net("encoder").init(next(keys), rows.observations[0])
        model["critics"] = [nets.net("critic").init(next(keys), both) for _ in range(config.heads)]
        actor = Trainable.create(nets.net("actor").init(next(keys), z), actor_adam)
        trained = Trainable.create(model, model_adam)
        return TdMpc2State(trained, actor, model["critics"], jnp.ones(()), config.states(rows))

    def improve_model(state: TdMpc2State, batch: Batch, key: Key) -> tuple[Trainable, Metrics]:
        keys, a, valid = jax.random.split(key, 3), batch.actions, cast(Array, batch.valid)
        next_z = nets.encode(state.model.params, state.states.encode(batch.next_observations))
        next_a, _ = nets.act(state.actor.params, next_z, keys[0])
        ahead = nets.two_values(state.target_critics, next_z, next_a, keys[1]).min(0)
        target = two_hot(batch.rewards + discount * batch.continues * ahead)

        def loss(model: Any) -> tuple[Array, Metrics]:
            path = [nets.encode(model, state.states.encode(batch.observations[:, 0]))]
            for t in range(config.horizon):
                path.append(nets.head("dynamics", model, path[-1], a[:, t]))
            latents = jnp.stack(path, 1)
            z, miss = latents[:, :-1], jnp.square(latents[:, 1:] - next_z).mean(-1)
            critics = nets.critics(model["critics"], z, a, keys[2])
            rewards = nets.head("reward", model, z, a)
            terms = {
                "consistency_loss": miss * has_next(batch),
                "reward_loss": optax.softmax_cross_entropy(rewards, two_hot(batch.rewards)),
                "critic_loss": optax.softmax_cross_entropy(critics, target[None]).mean(0),
            }
            if config.ends:
                logits = nets.head("end", model, z, a)[..., 0]
                terms["end_loss"] = optax.sigmoid_binary_cross_entropy(logits, 1 - batch.continues)
            losses = {name: over_steps(term, valid) for name, term in terms.items()}
            total = jnp.stack([_LOSS_WEIGHTS[name] * each for name, each in losses.items()]).sum()
            return total, losses | {"model_loss": total, "latents": latents}

        return state.model.descend(loss, model_adam)

    def update(state: TdMpc2State, batch: Batch, key: Key, _: Array) -> tuple[TdMpc2State, Metrics]:
        keys, valid = jax.random.split(key, 3), cast(Array, batch.valid)
        model, metrics = improve_model(state, batch, keys[0])
        z, critics = metrics.pop("latents"), cast(Any, model.params)["critics"]
        logged = jnp.concatenate([batch.actions, batch.next_actions[:, -1:]], 1)
        alive = jnp.concatenate([valid[:, :1], valid * batch.continues], 1)

        def loss(actor: Params) -> tuple[Array, Metrics]:
            actions, entropy = nets.act(actor, z, keys[1])
            q = nets.two_values(critics, z, actions, keys[2]).mean(0)
            low, high = jnp.percentile(jax.lax.stop_gradient(q[:, 0]), jnp.array([5, 95]))
            scale = state.scale + _SCALE_RATE * (jnp.maximum(high - low, 1) - state.scale)
            cloning = config.bc_weight * jnp.square(actions - logged).sum(-1)
            value = over_steps(cloning - q / scale - _ENTROPY * nets.action_size * entropy, alive)
            return value, {"actor_loss": value, "q": q.mean(), "q_scale": scale}

        actor, of_actor = state.actor.descend(loss, actor_adam)
        targets = optax.incremental_update(critics, state.target_critics, config.polyak)
        new = TdMpc2State(model, actor, targets, of_actor["q_scale"], state.states)
        return new, metrics | of_actor

    return Learner(init, update, config.batch_size, window=config.horizon)


def agent(config: TdMpc2Config, action_size: int, discount: float) -> Agent[TdMpc2State]:
    nets = _Nets(config, action_size)

    def weights(state: TdMpc2State) -> AgentWeights:
        # The policy has its own copy of the encoder, so adapting it leaves the critics alone.
        model = cast(Any, state.model.params)
        actor = {"encoder": model["encoder"], "actor": state.actor.params}
        return AgentWeights(actor, model, state.states)

    def policy(w: Any, s: Array) -> Array:
        return nets.act(w.actor["actor"], nets.encode(w.actor, w.states.encode(s)))[0]

    def values(w: Any, s: Array, a: Array) -> Array:
        return decode(
            nets.critics(w.critic["critics"], nets.encode(w.critic, w.states.encode(s)), a)
        )

    def latent(w: Any) -> Latent:
        def goes_on(z: Array, a: Array, next_z: Array) -> Array:
            return jax.nn.sigmoid(-nets.head("end", w.critic, z, a)[0])

        return Latent(
            encode=lambda s: nets.encode(w.critic, w.states.encode(s)),
            policy=lambda z: nets.act(w.actor["actor"], z)[0],
            dynamics=lambda z, a: nets.head("dynamics", w.critic, z, a),
            reward=lambda z, a: decode(nets.head("reward", w.critic, z, a)),
            value=lambda z, a: decode(nets.critics(w.critic["critics"], z, a)).mean(),
            survival=goes_on if config.ends else None,
        )

    return Agent(_learner(nets, discount), weights, policy, values, latent=latent)


SPEC = AgentSpec(
    config=TdMpc2Config(),
    build=agent,
    published=lambda facts: {"discount": 0.995},
    small={
        **{"latent": 64, "encoder_width": 128, "heads": 2, "batch_size": 64, "ends": True},
        **{"actor_learning_rate": 1e-3, "critic_learning_rate": 3e-3, "discount": 0.99},
        "squashed_entropy": True,  # at these rates, the tanh would saturate for good
    },
)
