"""Implements Trajectory Transformer (Janner et al., arXiv:2106.02039): beam search over tokens.

A transition is D = S + A + 2 tokens: each column of the state and of the action, the reward, and
the value of the steps that follow. A controller is told no reward, so the context holds the
likeliest one.
"""

import dataclasses
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import struct

from itpo_jax.core.causal import Cache, Causal, small_normal
from itpo_jax.core.errors import require
from itpo_jax.core.fit import FitConfig, FitState, Weights, fitter
from itpo_jax.core.info import Info
from itpo_jax.core.nets import Standardizer
from itpo_jax.core.recipe import DatasetFacts
from itpo_jax.core.sequences import masked_mean, returns_to_go
from itpo_jax.core.settings import Changes, setting
from itpo_jax.core.types import Array, Batch, Key, Learner, Metrics, Params
from itpo_jax.planning.open_loop import ranked, settle
from itpo_jax.planning.planner import (
    Learned,
    Planner,
    PlannerSettings,
    PlannerSpec,
    Problem,
    per_device,
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class TtConfig(FitConfig):
    """The defaults are the authors'."""

    steps: int = 195_000  # 50 million windows
    width: int = 128
    depth: int = 4
    batch_size: int = 256
    learning_rate: float = 6e-4
    schedule: str = "cosine"
    ema: float = 0.0
    heads: int = setting(4, "of attention", low=1)
    bins: int = setting(100, "quantiles of each column", low=2)
    window: int = setting(10, "transitions that it is trained on at once", low=2)
    dropout: float = setting(0.1, "in training", high=0.9)
    weight_decay: float = setting(0.1, "of the matrices, but not of the embeddings")
    action_weight: float = setting(5.0, "of an action's tokens in the loss")
    discount: float = setting(0.99, "of the values, and of a beam's rewards", low=1e-3, high=1)
    fall_cost: float = setting(100.0, "in place of the reward that ends an episode; 0 keeps it")

    def check(self) -> None:
        require(self.width % self.heads == 0, "tt.width must be a multiple of tt.heads.")

    def optimizer(self, rate: optax.ScalarOrSchedule) -> optax.GradientTransformation:
        def decays(params: Params) -> Params:
            return jax.tree.map_with_path(lambda path, _: path[-1].key == "kernel", params)

        return optax.adamw(rate, b2=0.95, weight_decay=self.weight_decay, mask=decays)


class _Transformer(nn.Module):
    """Each column has its own embedding and its own output matrix. Token `bins` is the end."""

    config: TtConfig
    columns: int

    @nn.compact
    def __call__(
        self, tokens: Array, key: Key | None = None, cache: Cache | None = None, at: Array | int = 0
    ) -> tuple[Array, Cache]:
        """Returns the logits of the token after each: of whole transitions, or of one at `at`."""
        c, D = self.config, self.columns
        words = self.param("words", small_normal, (D, c.bins + 1, c.width))
        order = self.param("order", small_normal, (c.window * D, c.width))
        outputs = self.param("kernel", small_normal, (D, c.width, c.bins + 1))
        places, seen = at + jnp.arange(len(tokens)), np.arange(len(cache[0] if cache else tokens))
        allowed = (seen <= places[:, None]) & (seen % D != D - 1)  # a value tells of the future
        blocks = Causal(c.width, c.depth, c.heads, c.dropout, nn.gelu)
        x, cache = blocks(words[places % D, tokens] + order[places], allowed, key, cache, at)
        if len(tokens) == 1:
            return x @ outputs[at % D], cache
        logits = jnp.einsum("tdw,dwv->tdv", x.reshape(-1, D, c.width), outputs)
        return logits.reshape(len(tokens), -1), cache


def logits_of(
    config: TtConfig, weights: Weights, tokens: Array, **more: Any
) -> tuple[Array, Cache]:
    net = _Transformer(config, weights.targets.mean.shape[-1])
    found: Any = net.apply(weights.params, tokens, **more)
    return found[0], found[1]


def quantile_bins(columns: Array, count: int) -> Standardizer:
    """Returns [count, D] bins of equal mass, as their lower edges and their widths."""
    edges = jnp.quantile(columns, jnp.linspace(0, 1, count + 1), axis=0)
    return Standardizer(edges[:-1], jnp.diff(edges, axis=0))


def tokens_of(bins: Standardizer, x: Array) -> Array:
    """Returns the bins of the first columns. A value that fills several bins has the first."""
    return (x[..., None, :] > bins.mean[1:, : x.shape[-1]]).sum(-2)


def _columns(rows: Batch) -> Array:
    assert rows.returns is not None
    both = jnp.stack([rows.rewards, rows.returns], -1)
    return jnp.concatenate([rows.observations, rows.actions, both], -1)


def _prepare(config: TtConfig, rows: Batch) -> Batch:
    if config.fall_cost:
        rows = rows.replace(rewards=jnp.where(rows.continues > 0, rows.rewards, -config.fall_cost))
    later = returns_to_go(rows, config.discount, 0) - rows.rewards
    return rows.replace(returns=later / config.discount)


def loss(config: TtConfig, weights: Weights, batch: Batch, key: Key) -> tuple[Array, Metrics]:
    """Returns each token's cross-entropy. After a failure comes the end; after a cut, nothing."""
    assert batch.valid is not None
    tokens = tokens_of(weights.targets, _columns(batch))
    tokens = jnp.where(batch.valid[..., None] > 0, tokens, config.bins).reshape(len(batch), -1)
    S, A = batch.observations.shape[-1], batch.actions.shape[-1]
    worth = np.tile(np.repeat([1, config.action_weight, 1], [S, A, 2]), config.window)
    known = jnp.repeat(jnp.maximum(batch.valid, 1 - batch.continues), S + A + 2, 1)
    keys = jax.random.split(key, len(batch))
    logits = jax.vmap(lambda x, key: logits_of(config, weights, x, key=key)[0])(tokens, keys)
    each = optax.softmax_cross_entropy_with_integer_labels(logits[:, :-1], tokens[:, 1:])
    total = masked_mean(each * worth[1:], known[:, 1:])
    return total, {"loss": total}


def learner(config: TtConfig) -> Learner[FitState]:
    def init(key: Key, rows: Batch) -> Weights:
        columns = _columns(rows)
        params = _Transformer(config, columns.shape[-1]).init(key, jnp.zeros(1, int))
        states = Standardizer.for_inputs(rows.observations)
        return Weights(params, states, quantile_bins(columns, config.bins))

    fitted = fitter(config, init, lambda weights, batch, key: loss(config, weights, batch, key))
    return dataclasses.replace(fitted, window=config.window)


@dataclasses.dataclass(frozen=True, kw_only=True)
class TtSettings(PlannerSettings):
    H: int = 15
    M: int = 128
    context: int = setting(5, "transitions that Trajectory Transformer reads", low=1)
    dropped: float = setting(0.6, "share of an action's unlikeliest bins not drawn", high=0.99)


class _Beams(struct.PyTreeNode):
    tokens: Array  # [M, N] whole transitions from the start, then the newest one so far
    earned: Array  # [M] the discounted rewards
    first: Array  # [M, D] the first transition


def likeliest_mass(logits: Array, dropped: float) -> Array:
    """Returns the logits without the unlikeliest bins, which together hold under `dropped`."""
    mass = jax.nn.softmax(logits)
    up_to = (mass[..., None, :] * (mass[..., None, :] <= mass[..., None])).sum(-1)
    return jnp.where(up_to >= dropped, logits, -jnp.inf)


def _build(c: TtSettings, problem: Problem) -> Planner:
    assert problem.learned
    config, weights = problem.learned
    require(
        c.H >= 1 and c.context < config.window,
        f"--planner=tt needs --H of at least 1, and --context below tt.window, {config.window}.",
    )
    centres = weights.targets.decode(jnp.float32(0.5))
    A, D = problem.action_size, centres.shape[-1]
    S = D - A - 2
    read = jax.vmap(lambda tokens: logits_of(config, weights, tokens))

    def extend(carried: Any, places: Array, choose: Any) -> Any:
        """Writes a token at each of these places, from the logits that the one before it gave."""

        def one(carried: Any, place: Array) -> tuple[Any, Array]:
            tokens, cache, logits = carried
            new = choose(logits[:, :-1], place)
            after, cache = jax.vmap(
                lambda x, own: logits_of(config, weights, x, cache=own, at=place)
            )(new[:, None], cache)
            return (tokens.at[:, place].set(new), cache, after[:, 0]), logits

        return jax.lax.scan(one, carried, places)

    def expected(logits: Array, column: int) -> Array:
        return jax.nn.softmax(logits)[:, :-1] @ centres[:, column]  # the end is worth 0

    def moved_on(tokens: Array, count: Array) -> Array:
        """Drops the oldest transition if the context is full, with `count` before the newest."""
        return jnp.where(count + 1 >= c.context, jnp.roll(tokens, -D, -1), tokens)

    def search(key: Key, tokens: Array, count: Array) -> tuple[Array, Array]:
        def deepen(beams: _Beams, h: Array) -> tuple[_Beams, Array]:
            before = jnp.minimum(count + h, c.context - 1)
            start, (logits, cache) = before * D, read(beams.tokens)
            both = beams, cache, logits[:, start + S - 1]
            beams, cache, logits = jax.tree.map(lambda x: jnp.repeat(x, 2, 0), both)

            def choose(logits: Array, place: Array) -> Array:
                own = jax.random.fold_in(key, h * D + place - start)
                drawn = jax.random.categorical(own, likeliest_mass(logits, c.dropped))
                return jnp.where(place < start + S + A, drawn, logits.argmax(-1))

            found, seen = extend(
                (beams.tokens, cache, logits), start + S + jnp.arange(A + 1), choose
            )
            earned = beams.earned + config.discount**h * expected(seen[-1], D - 2)
            scores = earned + config.discount ** (h + 1) * expected(found[2], D - 1)
            newest = jax.lax.dynamic_slice_in_dim(found[0], start, D, 1)
            first = jnp.where(h == 0, newest, beams.first)
            scores, best = jax.lax.top_k(ranked(scores), c.M)
            found, earned, first = jax.tree.map(lambda x: x[best], (found, earned, first))
            places = start + D - 1 + jnp.arange(S + 1)  # the value, and the next state
            found = jax.lax.cond(
                h < c.H - 1,
                lambda: extend(found, places, lambda x, _: x.argmax(-1))[0],
                lambda: found,
            )
            return _Beams(moved_on(found[0], before), earned, first), scores[0]

        beams = _Beams(jnp.tile(tokens, (c.M, 1)), jnp.zeros(c.M), jnp.zeros((c.M, D), int))
        beams, scores = jax.lax.scan(deepen, per_device(key, beams), jnp.arange(c.H))
        return beams.first[0], scores[-1]

    def init(key: Key) -> Any:
        return key, *per_device(key, (jnp.zeros((c.context + 1) * D, int), jnp.zeros((), int)))

    def step(state: Any, observation: Array) -> tuple[Any, Array, Info]:
        (key, search_key), (tokens, count) = jax.random.split(state[0]), state[1:]
        put = jax.lax.dynamic_update_slice_in_dim
        tokens = put(tokens, tokens_of(weights.targets, observation), count * D, 0)
        first, value = search(search_key, tokens, count)
        tokens = moved_on(put(tokens, first, count * D, 0), count)
        action = centres[first[S:-2], np.arange(S, S + A)]
        settled = settle(action, problem.model.policy(problem.params, observation), value, 0.0)
        return (key, tokens, jnp.minimum(count + 1, c.context - 1)), *settled

    return Planner(init, step)


def _searches(preset: str, facts: DatasetFacts) -> Changes:
    """Returns the authors' horizon and beams for a task, or what a CPU can afford."""
    if preset != "paper":
        return {"H": 2, "M": 8, "context": 1}
    task = facts.task.removesuffix("-v2")
    sizes = {
        "halfcheetah-medium-expert": (15, 32),
        "walker2d-medium-expert": (5, 128),
        "walker2d-medium-replay": (20, 32),
    }
    H, M = sizes.get(task, (5, 32) if task.startswith("halfcheetah") else (15, 128))
    return {"H": H, "M": M}


def _published(facts: DatasetFacts) -> Changes:
    longer = facts.task in ("hopper-medium-replay-v2", "walker2d-medium-replay-v2")
    return {"steps": 312_000} if longer else {"fall_cost": 0.0} if facts.sparse else {}


LEARNED = Learned(
    config=TtConfig(),
    published=_published,
    small={
        **{"steps": 6_000, "width": 64, "depth": 2, "heads": 2, "bins": 32, "window": 2},
        **{"batch_size": 32, "dropout": 0.0},
    },
    learner=learner,
    prepare=_prepare,
)
SPEC = PlannerSpec(settings=TtSettings(), build=_build, learns=LEARNED, sized=_searches)
