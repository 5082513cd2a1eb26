"""Implements Algorithm 1 with DDIM plainly, as the benchmark's baseline and the tests' oracle.

It reads the weights of a `paper` run, and shares no network or rollout code with the library.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from itpo_jax.core.types import Array
from itpo_jax.run.settings import Settings
from itpo_jax.world.diffusion import DiffusionConfig, embed_level


def mlp(layers: Any, x: Array, activation: Callable[[Array], Array]) -> Array:
    for i in range(sum(name.startswith("hidden") for name in layers)):
        x = activation(x @ layers[f"hidden_{i}"]["kernel"] + layers[f"hidden_{i}"]["bias"])
        if norm := layers.get(f"norm_{i}"):
            x = (x - x.mean()) / jnp.sqrt(x.var() + 1e-6) * norm["scale"] + norm["bias"]
    return jnp.dot(x, layers["output"]["kernel"]) + jnp.asarray(layers["output"]["bias"])


def policy(actor: Any, s: Array) -> Array:
    return jnp.tanh(mlp(actor["params"], s, jax.nn.relu))


def gradient(settings: Settings, K: int, actor: Any, trained: Any, s: Array, noise: Array) -> Any:
    """Returns ∇Ĵ(ψ) for noise [M, H, 1, S]."""
    config, net = settings.of("diffusion", DiffusionConfig), trained.sampler.params["params"]
    signal = jnp.asarray(np.append(1, np.cumprod(1 - np.linspace(1e-4, 2e-2, config.T))))
    levels = np.linspace(config.T, 0, K + 1).round().astype(int)
    first = jnp.concatenate([net[part]["kernel"] for part in ("noisy", "condition", "time")])

    def dynamics(s: Array, a: Array, x: Array) -> Array:
        def ddim(x: Array, pair: Array) -> tuple[Array, None]:
            now, then = signal[pair]
            time = embed_level(config, pair[0])
            inputs = jnp.concatenate([x, trained.sampler.states.encode(s), a, time])
            eps = mlp(net["rest"], jax.nn.silu(inputs @ first + net["noisy"]["bias"]), jax.nn.silu)
            clean = (x - jnp.sqrt(1 - now) * eps) / jnp.sqrt(now)
            return jnp.sqrt(then) * clean + jnp.sqrt(1 - then) * eps, None

        x, _ = jax.lax.scan(ddim, x, jnp.stack([levels[:-1], levels[1:]], 1))
        return jnp.asarray(trained.sampler.targets.decode(x))

    def one_return(actor: Any, noise: Array) -> Array:
        def step(s: Array, z: Array) -> tuple[Array, Array]:
            a = policy(actor, s)
            r = mlp(trained.reward.params["params"], trained.reward.inputs(s, a), jax.nn.silu)
            return dynamics(s, a, z[0]), trained.reward.targets.decode(r[0])

        last, rewards = jax.lax.scan(step, s, noise)
        x = jnp.concatenate([last, policy(actor, last)])
        q = jnp.minimum(*(mlp(q, x, jax.nn.relu) for q in trained.agent.critic["params"].values()))
        return jnp.append(rewards, q) @ settings.discount ** jnp.arange(len(noise) + 1)

    return jax.grad(lambda actor: jax.vmap(one_return, (None, 0))(actor, noise).mean())(actor)


def step(
    settings: Settings, K: int, eta: float, actor: Any, trained: Any, s: Array, noise: Array
) -> tuple[Any, Array]:
    grads = gradient(settings, K, actor, trained, s, noise)
    actor = jax.tree.map(lambda weight, slope: weight + eta * slope, actor, grads)
    return actor, policy(actor, s)
