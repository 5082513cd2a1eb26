"""The stateful wrapper for a user's own control loop."""

from typing import Any

import jax
import numpy as np

from itpo_jax.agents.own import Policy
from itpo_jax.control.bound import LESS_MEMORY, BoundPlanner, bind
from itpo_jax.control.settings import control_settings, unjudged
from itpo_jax.core.devices import compiled, memory_advice
from itpo_jax.core.errors import require, warn
from itpo_jax.core.programs import shared
from itpo_jax.core.settings import require_seed
from itpo_jax.core.types import Name
from itpo_jax.envs.spaces import Spaces
from itpo_jax.planning.planner import Info
from itpo_jax.store.run import open_run


class Controller:
    """NumPy in and out, in the environment's units. Get one from `load_controller`."""

    def __init__(self, player: BoundPlanner, spaces: Spaces) -> None:
        self._spaces, self._weights = spaces, jax.device_put(player.weights)
        self._start = shared(("start", player.program), lambda: jax.jit(player.start))
        self.reset()
        # Compiled now, so that the first action is as quick as the rest.
        example = self._weights, self._state, np.zeros(spaces.observation_size, np.float32)
        with memory_advice(LESS_MEMORY):
            self._step = shared(
                ("step", player.program, spaces),
                lambda: compiled(jax.jit(player.step, donate_argnums=1), *example),
            )

    def reset(self, seed: int | None = 0) -> None:
        """Starts an episode: restores the trained weights and seeds the imagined noise.

        With None, the seed follows from the last one, as in Gymnasium.
        """
        seed = int(np.random.default_rng(self._seed).integers(2**31)) if seed is None else seed
        require_seed(seed)
        self._seed: int = seed
        self._state = self._start(self._weights, seed)
        self._info: jax.Array | None = None
        self._warned = False

    def act(self, observation: Any) -> np.ndarray:
        """Adapts the policy to this observation, and returns its action."""
        flat = self._spaces.flatten(observation)
        require(bool(np.isfinite(flat).all()), f"The observation must be finite; got {flat}.")
        self._state, action, self._info = self._step(self._weights, self._state, flat)
        if not self._warned and Info.unpack(np.asarray(self._info)).fell_back:
            self._warned = True
            warn(
                "An observation is far outside the logged ones, so the base policy acts on it. "
                "`info.fell_back` marks each such step."
            )
        return self._spaces.from_unit(np.asarray(action))

    @property
    def info(self) -> Info | None:
        """The diagnostics of this episode's last action."""
        if self._info is None:
            return None
        info = Info.unpack(np.asarray(self._info))
        if info.base_action is None:
            return info
        return info.replace(base_action=self._spaces.from_unit(np.asarray(info.base_action)))


def load_controller(run_dir: Name, *, policy: Policy | None = None, **settings: Any) -> Controller:
    """Opens a trained run. The keywords are the controller flags of `experiments.itpo_eval`.

    `policy` is the `Policy` that the run was trained for, if it was given one.
    """
    run = open_run(run_dir, policy)
    control = control_settings(run, settings)
    verdict = run.summary().trust[control.choices.sampler]
    if control.holds and settings.get("leash") is None:
        warn(verdict.describe())
    if caution := unjudged(control, verdict):
        warn(caution)
    return Controller(bind(run, control).adapted, run.spaces)
