"""Keeps a user's reward function in a run as a traced program, so that it need not be learned."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from itpo_jax.core.errors import damage
from itpo_jax.core.types import Array
from itpo_jax.data.dataset import Dataset
from itpo_jax.deploy.exported import PLATFORMS

_CHECKED_ROWS = 200


def traced(data: Dataset) -> bytes | None:
    """Returns the log's reward function as a program, if it has one that JAX can run row by row.

    The program takes rows of the present state and the action in [-1, 1], and gives the rewards
    and their gradients. Where a reward is not finite, it gives the log's lowest.
    """
    function, spaces, present = data.reward_function, data.spaces, data.spaces.structure.present
    if function is None:
        return None

    def reward(row: Array) -> Array:
        observation = spaces.coordinates.decode(row[:present])
        action = spaces.traced_from_unit(row[present:])
        return jnp.asarray(function(observation[None], action[None]), jnp.float32).reshape(())  # type: ignore[arg-type]

    def one(row: Array) -> tuple[Array, Array]:
        value, slope = jax.value_and_grad(reward)(row)
        finite = jnp.isfinite(value)
        slope = jnp.where(finite & jnp.isfinite(slope), slope, 0)
        return jnp.where(finite, value, data.rewards.min()), slope

    some = slice(None, None, 1 + len(data) // _CHECKED_ROWS)
    rows = np.hstack([data.states[some, :present], spaces.to_unit(data.actions[some])])
    shape = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("n"), rows.shape[1]), np.float32)
    try:
        program = jax.export.export(jax.jit(jax.vmap(one)), platforms=PLATFORMS)(shape)
        found = program.call(rows)[0]
    except Exception:  # NumPy's functions, and anything else that the user's code may raise
        return None
    # A function that reads other rows, or needs float64, gives other values here.
    agrees = np.isclose(found, data.rewards[some], 1e-3, 1e-3 * data.rewards.std())
    return bytes(program.serialize()) if agrees.mean() > 0.95 else None


@functools.cache
def reward_of(program: bytes) -> Callable[[Array, Array], Array]:
    """Returns the program as a differentiable function of the present state and the action."""
    with damage("The run's reward function", "Train a new run."):
        exported = jax.export.deserialize(bytearray(program))

    # An exported program has no rule for `vmap` or for derivatives, so it is given both.
    @jax.custom_batching.custom_vmap
    def on_rows(rows: Array) -> tuple[Array, Array]:
        values, slopes = exported.call(rows.reshape(-1, rows.shape[-1]))
        zeros = jnp.zeros_like(rows)  # which vary over devices as the rows do
        return zeros[..., 0] + values.reshape(rows.shape[:-1]), zeros + slopes.reshape(rows.shape)

    on_rows.def_vmap(lambda size, batched, rows: (on_rows(rows), (True, True)))

    @jax.custom_jvp
    def reward(rows: Array) -> Array:
        return jnp.asarray(on_rows(rows)[0])

    @reward.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        values, slopes = on_rows(*primals)
        return values, (slopes * tangents[0]).sum(-1)

    return lambda s, a: reward(jnp.concatenate([s, a], -1))
