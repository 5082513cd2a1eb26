"""Every training setting, and the three presets."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax

from itpo_jax.agents import cql, iql, rebrac, sac_rnd, td3_bc
from itpo_jax.agents.cql import CqlConfig
from itpo_jax.agents.iql import IqlConfig
from itpo_jax.agents.own import OwnConfig
from itpo_jax.agents.parts import Agent
from itpo_jax.agents.rebrac import RebracConfig
from itpo_jax.agents.sac_rnd import SacRndConfig
from itpo_jax.agents.td3_bc import Td3BcConfig
from itpo_jax.envs.tasks import Task
from itpo_jax.errors import require, require_choice
from itpo_jax.runs.published import agent_settings
from itpo_jax.settings import flatten, override, setting
from itpo_jax.world.diffusion import DiffusionConfig
from itpo_jax.world.fit import FitConfig
from itpo_jax.world.meanflow import MeanFlowConfig

# Each makes its agent from its section of the settings, the action's size and the discount.
AGENTS: dict[str, Callable[[Any, int, float], Agent[Any]]] = {
    "rebrac": rebrac.agent,
    "sac_rnd": sac_rnd.agent,
    "td3_bc": td3_bc.agent,
    "iql": iql.agent,
    "cql": cql.agent,
}
# Not in the paper. Small and short, because terminal rows are few and a sharp edge has no gradient.
_SURVIVAL = FitConfig(steps=3_000, width=64, depth=2)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """The defaults are the `paper` preset on Gym-MuJoCo."""

    discount: float = setting(0.99, "of the critic and of imagined rollouts", high=1)
    reward_scale: float = setting(1.0, "of the critic's and the imagined rewards", low=1e-12)
    reward_shift: float = setting(0.0, "added to them after that scaling", low=-math.inf)
    precision: str = setting(
        "default",
        "of the matmuls: the backend's own, or full float32",
        choices=("default", "highest"),
    )
    held_out: float = setting(0.05, "share of rows that validate the world model", high=0.5)
    rebrac: RebracConfig = dataclasses.field(default_factory=RebracConfig)
    sac_rnd: SacRndConfig = dataclasses.field(default_factory=SacRndConfig)
    td3_bc: Td3BcConfig = dataclasses.field(default_factory=Td3BcConfig)
    iql: IqlConfig = dataclasses.field(default_factory=IqlConfig)
    cql: CqlConfig = dataclasses.field(default_factory=CqlConfig)
    own: OwnConfig = dataclasses.field(default_factory=OwnConfig)
    reward: FitConfig = dataclasses.field(default_factory=FitConfig)
    survival: FitConfig = dataclasses.field(default_factory=lambda: _SURVIVAL)
    diffusion: DiffusionConfig = dataclasses.field(default_factory=DiffusionConfig)
    meanflow: MeanFlowConfig = dataclasses.field(default_factory=MeanFlowConfig)


def _section(name: str, **changes: Any) -> dict[str, Any]:
    return {f"{name}.{key}": value for key, value in changes.items()}


def _everywhere(**changes: Any) -> dict[str, Any]:
    names = flatten(Settings())
    return {name: changes[key] for name in names if (key := name.rpartition(".")[2]) in changes}


_QUICK_RATES = {"actor_learning_rate": 1e-3, "critic_learning_rate": 1e-3}
_SMALL = {
    **_everywhere(batch_size=256, learning_rate=3e-3, schedule="cosine", ema=0.99),
    **_everywhere(predicts="change", time_features=16),
    **_everywhere(steps=20_000, width=128, polyak=0.02, final_rate=0.05, standardize=True),
    **_everywhere(layer_norm=True),  # without it, the critics overestimate at these rates
    **_section("survival", steps=_SURVIVAL.steps, width=_SURVIVAL.width),
    **_section("td3_bc", **_QUICK_RATES),
    **_section("iql", depth=3, beta=0.3, actor_learning_rate=3e-3, critic_learning_rate=1e-3),
    **_section("cql", **_QUICK_RATES, depth=2, critic_depth=2, samples=2, penalty=1.0),
    **_section("reward", steps=6_000, depth=2),
    **_section("diffusion", noise_schedule="cosine", target="state"),
    **_section("meanflow", loss_power=0.5, output="state"),
    **_section("meanflow", instant_share=0.5, whole_share=0.2),
}
PRESETS = {
    "paper": {},
    "small": _SMALL,
    "smoke": _SMALL | _everywhere(steps=100, width=32, depth=2, batch_size=64),
}


def default_preset() -> str:
    return "small" if jax.default_backend() == "cpu" else "paper"


def _for_few_rows(settings: Settings, rows: int) -> dict[str, Any]:
    """ReBRAC's penalties were tuned on about a million rows. On a few thousand, the critic
    overfits and the actor exploits it: so train for less long, and clone more."""
    longest = max(rows // 2, 2_000)
    steps = {
        name: min(n, longest) for name, n in flatten(settings).items() if name.endswith(".steps")
    }
    floor = min(0.01 * (100_000 / rows) ** 2, 1.0)
    return steps | {"rebrac.actor_penalty": max(settings.rebrac.actor_penalty, floor)}


def concerns(name: str, agent: str) -> bool:
    """Whether a setting has a bearing on a run of this agent."""
    return name.partition(".")[0] not in {*AGENTS, "own"} - {agent}


def settings_for(
    preset: str,
    task: Task,
    rows: int,
    *,
    agent: str = "rebrac",
    steps: int | None = None,
    changes: dict[str, Any] | None = None,
    return_range: float = 0.0,
) -> Settings:
    """The task's published settings, then the preset, then `steps`, then single changes."""
    require_choice("preset", preset, PRESETS)
    for name in changes or {}:
        require(
            concerns(name, agent),
            f"{name} has no effect on a run of {agent}. Leave it out, or change --agent.",
        )
    chosen = {
        name if hasattr(Settings, name) else f"{agent}.{name}": value
        for name, value in agent_settings(agent, task, return_range).items()
    }
    chosen |= PRESETS[preset]
    if preset == "small":
        for name in ("sac_rnd.actor_penalty", "sac_rnd.critic_penalty"):
            chosen[name] = max(chosen.get(name, 1.0), 1.0)  # a short run needs the firmer hand
        chosen |= _for_few_rows(override(Settings(), chosen), rows)
    if steps is not None:
        require(steps >= 1, f"steps must be at least 1; got {steps}.")
        chosen |= _everywhere(steps=steps)
    chosen = {name: value for name, value in chosen.items() if concerns(name, agent)}
    settings = override(Settings(), chosen | (changes or {}))
    require(
        settings.meanflow.instant_share + settings.meanflow.whole_share <= 1,
        "meanflow.instant_share and meanflow.whole_share must not add up to more than 1.",
    )
    return settings
