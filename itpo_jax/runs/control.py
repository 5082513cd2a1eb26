"""From a run folder and a few settings to a planner."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import optax
from flax import struct

from itpo_jax.agents.parts import AgentWeights
from itpo_jax.errors import require
from itpo_jax.nets import halve_hidden
from itpo_jax.planning.guard import Guard, steady_steps
from itpo_jax.planning.itpo import itpo, unadapted
from itpo_jax.planning.planner import Planner
from itpo_jax.planning.rollout import Model
from itpo_jax.runs.folder import SAMPLERS, Run
from itpo_jax.runs.player import Player
from itpo_jax.runs.published import PAPER_SETTINGS, UNLISTED_SETTINGS
from itpo_jax.settings import override, setting
from itpo_jax.types import Array
from itpo_jax.world import diffusion, meanflow, reward, survival
from itpo_jax.world.fit import Weights
from itpo_jax.world.sampler import Sampler

NO_LEASH = 2.0  # actions lie in [-1, 1], so none is farther than this from another
_CPU_CHUNK = 256  # large enough for full-rate matmuls, and small enough for the cache
_NO_GUARD = {
    "leash": NO_LEASH,
    "anchor": 0.0,
    "reward_weight": 1.0,
    "noise_scale": 1.0,
    "blend": False,
    "per_weight": False,
    "ends": False,
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class ControlSettings:
    """The defaults are the guarded update's. `control_settings` fills in a run's own."""

    sampler: str = setting("meanflow", "the transition model", choices=SAMPLERS)
    planner: str = setting("itpo", "what is optimised", choices=("itpo",))
    update: str = setting(
        "guarded", "ours, or Algorithm 1 to the letter", choices=("guarded", "paper")
    )
    H: int = setting(10, "imagined steps")
    E: int = setting(1, "updates before each action", low=1)
    eta: float = setting(1e-2, "step size; under `guarded`, the step's length")
    M: int = setting(4, "particles", low=1)
    K: int = setting(diffusion.DEFAULT_K, "denoising steps of the diffusion sampler", low=1)
    ancestral: bool = setting(False, "sample the diffusion model ancestrally, not by DDIM")
    precision: str = setting(
        "default",
        "of the matmuls: the backend's own, full float32, or bfloat16 inside the world model",
        choices=("default", "highest", "bfloat16"),
    )
    chunk: int = setting(0, "particles imagined at a time; 0 is all (default on a CPU: 256)")
    leash: float = setting(
        NO_LEASH,
        "bound on the RMS change of an action, in place of the run's verdict",
        high=NO_LEASH,
    )
    anchor: float = setting(0.05, "cost of leaving the trained action, in reward deviations")
    reward_weight: float = setting(0.5, "weight of the imagined rewards beside the critic")
    noise_scale: float = setting(2.0, "factor on the sampler's noise in imagination")
    blend: bool = setting(True, "read the critic at every imagined step")
    per_weight: bool = setting(True, "scale each weight's step by its recent gradients")
    ends: bool = setting(True, "earn nothing after an imagined end of the episode")

    @property
    def holds(self) -> bool:
        return self.leash == 0

    def describe(self) -> str:
        names = ["H", "E", "eta", "M", *["K"] * (self.sampler == "diffusion")]
        if self.leash < NO_LEASH:
            names.append("leash")
        values = ", ".join(f"{name}={getattr(self, name):g}" for name in names)
        return f"{self.sampler}, {self.update} update, {values}"


def control_settings(run: Run, given: Mapping[str, Any]) -> ControlSettings:
    """`given`, checked, over the defaults for this run. None counts as not given."""
    given = {name: value for name, value in given.items() if value is not None}
    asked = override(ControlSettings(), given)
    verdicts = run.summary()["trust"]
    sampler = given.get("sampler", "meanflow" if "meanflow" in verdicts else "diffusion")
    require(
        sampler in verdicts,
        f"The run {run.path} has no {sampler} sampler. Use --sampler={', '.join(verdicts)}, "
        f"or add it by repeating the training command with --sampler={sampler}.",
    )
    defaults = {"sampler": sampler, "K": min(asked.K, run.settings.diffusion.T)}
    if jax.default_backend() == "cpu":
        defaults["chunk"] = _CPU_CHUNK
    if asked.update == "paper":
        extras = sorted(given.keys() & _NO_GUARD.keys())
        require(not extras, f"--update=paper has no guard. Leave out --{', --'.join(extras)}.")
        published = PAPER_SETTINGS.get(run.task.name, UNLISTED_SETTINGS)
        defaults |= published._asdict() | _NO_GUARD
    else:
        defaults["leash"] = verdicts[sampler]["leash"]
        if asked.ancestral:  # the factor would compound over the K steps
            defaults["noise_scale"] = 1.0
    control = override(ControlSettings(), defaults | given)
    sampler_of(run, control)  # checks K
    return control


class Trained(struct.PyTreeNode):
    agent: AgentWeights
    reward: Weights
    sampler: Weights
    survival: Weights | None  # None: the task has a known rule, or its data no terminal row


def load_trained(run: Run, sampler: str) -> Trained:
    return Trained(
        agent=run.agent.weights(run.load(run.agent_name)),
        reward=run.load("reward").averaged,
        sampler=run.load(sampler).averaged,
        survival=run.load("survival").averaged if (run.path / "survival").exists() else None,
    )


def sampler_of(run: Run, control: ControlSettings) -> Sampler:
    size = run.spaces.observation_size
    if control.sampler == "meanflow":
        return meanflow.sampler(run.settings.meanflow, size)
    return diffusion.sampler(run.settings.diffusion, size, K=control.K, ancestral=control.ancestral)


def model_of(run: Run, control: ControlSettings, trained: Trained) -> Model:
    agent, sampler, healthy = run.agent, sampler_of(run, control), run.task.healthy_range()
    transitions, rewards = trained.sampler, trained.reward
    if control.precision == "bfloat16":
        transitions, rewards = (
            dataclasses.replace(w, params=halve_hidden(w.params)) for w in (transitions, rewards)
        )

    def goes_on(s: Array, a: Array, next_s: Array) -> Array:
        if healthy is not None:
            return ((healthy[0] < next_s) & (next_s < healthy[1])).all().astype(s.dtype)
        assert trained.survival is not None
        # Fitted on few terminal rows, its slope is mostly noise, which Q's size would magnify.
        return jax.lax.stop_gradient(
            survival.predict(run.settings.survival, trained.survival, s, a)
        )

    can_end = healthy is not None or trained.survival is not None
    return Model(
        policy=lambda params, s: agent.policy(dataclasses.replace(trained.agent, actor=params), s),
        dynamics=lambda s, a, noise: sampler.sample(transitions, s, a, noise),
        reward=lambda s, a: reward.predict(run.settings.reward, rewards, s, a),
        value=lambda s, a: agent.values(trained.agent, s, a).min(),
        discount=run.settings.discount,
        noise_shape=sampler.noise_shape,
        survival=goes_on if can_end and control.ends else None,
    )


def planner_of(run: Run, control: ControlSettings, trained: Trained) -> Planner:
    model, params = model_of(run, control, trained), trained.agent.actor
    if control.holds:
        return unadapted(model, params)
    optimizer, guard = optax.sgd(control.eta), None
    if control.update == "guarded":
        optimizer = steady_steps(control.eta, per_weight=control.per_weight)
        anchor = control.anchor * trained.reward.targets.std
        guard = Guard(
            leash=control.leash,
            anchor=anchor,
            reward_weight=control.reward_weight,
            noise_scale=control.noise_scale,
            blend=control.blend,
        )
    sizes = {name: getattr(control, name) for name in ("H", "E", "M", "chunk")}
    return itpo(model, params, optimizer, **sizes, guard=guard)


def players(run: Run, control: ControlSettings) -> dict[str, Player]:
    """The base policy, and the adapted one."""
    trained = load_trained(run, control.sampler)

    def base(trained: Trained) -> Planner:
        # Without the critic, so that its time per step is the policy's alone.
        model = model_of(run, control, trained)
        blind = dataclasses.replace(model, value=lambda s, a: jnp.float32(math.nan))
        return unadapted(blind, trained.agent.actor)

    return {
        "base": Player(trained, base, control.precision),
        "adapted": Player(
            trained, lambda trained: planner_of(run, control, trained), control.precision
        ),
    }
