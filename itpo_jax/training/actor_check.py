"""Checks an imported actor against its log, since the file does not say how it was run."""

import itertools

import jax
import numpy as np

from itpo_jax.agents.own import ACTIVATIONS, OwnConfig
from itpo_jax.core.errors import ItpoError, require, warn
from itpo_jax.data import checks, timing
from itpo_jax.data.actors import as_actor
from itpo_jax.data.dataset import Dataset
from itpo_jax.run.policies import imported

_SLIGHT = 0.03  # RMS, with the bounds at ±1
_OUTPUTS = ("squashed", "clipped")


def check_actor(arrays: dict[str, np.ndarray], config: OwnConfig, data: Dataset) -> None:
    spaces, rows = data.spaces, timing.spread_out(np.arange(len(data)))
    usual = as_actor(arrays, spaces.observation_size, spaces.action_size).squashed
    if data.bounds_guessed and (usual if config.output == "usual" else config.output == "squashed"):
        raise ItpoError(
            "This actor scales its output to the action bounds, and none are given. "
            "It needs its true bounds: give --action_low and --action_high "
            "(action_bounds= in Python), or --env."
        )
    if len(rows) < timing.FEWEST_ROWS:
        return

    def miss(activation: str, output: str) -> float:
        policy = imported(arrays, spaces, activation, output)
        actions = jax.vmap(policy.apply, (None, 0))(policy.params, data.observations[rows])
        apart = spaces.to_unit(np.asarray(actions)) - spaces.to_unit(data.actions[rows])
        return float(np.sqrt(np.square(apart).mean()))

    # The actor that made a log is at least as near to it as a regression on the log is.
    noise = float(np.sqrt(np.square(checks.action_variety(data)).mean()))
    limit, found = max(1.2 * noise, _SLIGHT), miss(config.activation, config.output)
    if found <= limit:
        return
    others = {each: miss(*each) for each in itertools.product(ACTIVATIONS, _OUTPUTS)}
    activation, output = min(others, key=others.__getitem__)
    causes = (
        "If it made this log, it may have read normalised observations (add VecNormalize's "
        "obs_rms.mean and obs_rms.var to its file) or their keys in another order, or have "
        "another activation (--own.activation), output (--own.output) or action bounds."
    )
    differs = (
        f"The actor's actions differ from the log's by {found:.2f} (RMS, with the bounds at ±1), "
        f"where the log's own noise is at most {noise:.2f}."
    )
    if others[activation, output] <= limit:
        causes = f"It matches with --own.activation={activation} --own.output={output}."
        # On a log of random actions, any actor that stays near the middle would match.
        telling = others[activation, output] < 0.5 * spaces.to_unit(data.actions[rows]).std()
        require(
            not telling or (config.activation, config.output) != ("usual", "usual"),
            f"{differs} {causes} Give those, or the ones that it really had.",
        )
    warn(f"{differs} {causes}")
