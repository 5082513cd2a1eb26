"""A controller's settings, and their defaults for a run."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax

from itpo_jax.errors import require
from itpo_jax.runs.folder import SAMPLERS, Run
from itpo_jax.runs.published import PAPER_SETTINGS, UNLISTED_SETTINGS
from itpo_jax.settings import override, setting
from itpo_jax.world import diffusion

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
# Each planner's own defaults. Those of `mppi` are TD-MPC2's; the rest are ours.
_PLANNERS: dict[str, dict[str, Any]] = {
    "itpo": {"E": 1, "eta": 1e-2},
    "grad_mpc": {"H": 5, "E": 3, "eta": 1e-2, "M": 4, "ends": True},
    "mppi": {"H": 3, "E": 6, "M": 512, "spread": 2.0, "temperature": 0.5, "ends": True},
    "shooting": {"H": 5, "M": 64, "spread": 0.1, "ends": True},
}
_OPTIONAL = {"E", "eta", "spread", "temperature"}  # not every planner reads these
_DIALS = ("eta", "leash", "anchor", "reward_weight", "noise_scale", "spread", "temperature")


@dataclasses.dataclass(frozen=True, kw_only=True)
class ControlSettings:
    """The defaults are the guarded update's. `control_settings` fills in a run's own."""

    sampler: str = setting("meanflow", "the transition model", choices=SAMPLERS)
    planner: str = setting("itpo", "the policy's weights, or its actions", choices=tuple(_PLANNERS))
    update: str = setting(
        "guarded",
        "ours, Algorithm 1 to the letter, or a rival planner's",
        choices=("guarded", "paper", "none"),
    )
    H: int = setting(10, "imagined steps")
    E: int = setting(1, "updates before each action", low=1)
    eta: float = setting(1e-2, "step size; under `guarded`, the step's length")
    M: int = setting(4, "particles", low=1)
    spread: float = setting(0.1, "standard deviation of the actions that mppi and shooting try")
    temperature: float = setting(0.5, "factor on the returns in mppi's weights")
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

    def dials(self) -> dict[str, float]:
        """The settings that reach a compiled step as numbers, so that one program serves all."""
        return {name: getattr(self, name) for name in _DIALS}

    def program(self) -> "ControlSettings":
        """Equal for controllers that share a program."""
        blank: dict[str, Any] = dict.fromkeys(_DIALS, float(not self.holds))
        return dataclasses.replace(self, **blank)

    def describe(self) -> str:
        names = ["H", "M", *["K"] * (self.sampler == "diffusion")]
        names[1:1] = [name for name in _PLANNERS[self.planner] if name in _OPTIONAL]
        if self.leash < NO_LEASH:
            names.append("leash")
        values = ", ".join(f"{name}={getattr(self, name):g}" for name in names)
        method = f"{self.update} update" if self.planner == "itpo" else self.planner
        return f"{self.sampler}, {method}, {values}"


def unused_by(asked: ControlSettings) -> set[str]:
    """The settings that this planner and update do not take."""
    own = _PLANNERS[asked.planner].keys()
    guarded = (asked.planner, asked.update) == ("itpo", "guarded")
    unused = (_OPTIONAL - own) | (set() if guarded else set(_NO_GUARD))
    if asked.planner != "itpo" and asked.update != "paper":
        return unused - own | {"update"}
    return unused


def check_control(given: Mapping[str, Any]) -> ControlSettings:
    """Refuses what is wrong with any run."""
    asked = override(ControlSettings(), given)
    extras = given.keys() & unused_by(asked)
    if asked.update == "none":  # as a rival's result records it
        require(asked.planner != "itpo", "--planner=itpo needs --update=guarded or --update=paper.")
        extras -= {"update"}
    owner = f"--planner={asked.planner} does not take"
    if asked.update == "paper" and extras <= _NO_GUARD.keys():
        owner = "--update=paper has no guard, so no"
    require(not extras, f"{owner} --{', --'.join(sorted(extras))}. Leave that out.")
    return asked


def control_settings(run: Run, given: Mapping[str, Any]) -> ControlSettings:
    """`given`, checked, over the defaults for this run. None counts as not given."""
    given = {name: value for name, value in given.items() if value is not None}
    asked, verdicts = check_control(given), run.summary()["trust"]
    sampler = given.get("sampler", "meanflow" if "meanflow" in verdicts else "diffusion")
    require(
        sampler in verdicts,
        f"The run {run.path} has no {sampler} sampler. Use --sampler={', '.join(verdicts)}, "
        f"or add it by repeating the training command with --sampler={sampler}.",
    )
    levels = run.settings.diffusion.T
    defaults: dict[str, Any] = {"sampler": sampler, "K": min(asked.K, levels)}
    if jax.default_backend() == "cpu":
        defaults["chunk"] = _CPU_CHUNK
    if asked.planner != "itpo":
        defaults |= _NO_GUARD | {"update": "none"} | _PLANNERS[asked.planner]
    if asked.update == "paper":
        published = PAPER_SETTINGS.get(run.task.name, UNLISTED_SETTINGS)._asdict()
        if asked.planner != "itpo":
            del published["eta"]  # a step for weights says nothing about one for actions
        defaults |= published | _NO_GUARD
    elif asked.planner == "itpo":
        defaults["leash"] = verdicts[sampler]["leash"]
        if asked.ancestral:  # the factor would compound over the K steps
            defaults["noise_scale"] = 1.0
    control = override(ControlSettings(), defaults | given)
    if sampler == "diffusion":
        diffusion.sampler(run.settings.diffusion, 1, K=control.K)  # checks K
    return control
