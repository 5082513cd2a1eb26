"""Every training setting, and the three presets."""

import dataclasses
from typing import Any

import jax

from itpo_jax.agents.rebrac import RebracConfig
from itpo_jax.envs.tasks import Task
from itpo_jax.errors import require, require_choice
from itpo_jax.runs.published import REBRAC_PENALTIES
from itpo_jax.settings import flatten, override, setting
from itpo_jax.world.diffusion import DiffusionConfig
from itpo_jax.world.fit import FitConfig
from itpo_jax.world.meanflow import MeanFlowConfig

# Not in the paper. Small and short, because terminal rows are few and a sharp edge has no gradient.
_SURVIVAL = FitConfig(steps=3_000, width=64, depth=2)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """The defaults are the `paper` preset on Gym-MuJoCo."""

    discount: float = setting(0.99, "of the critic and of imagined rollouts", high=1)
    reward_scale: float = setting(1.0, "of the critic's and the imagined rewards", low=1e-12)
    held_out: float = setting(0.05, "share of rows that validate the world model", high=0.5)
    rebrac: RebracConfig = dataclasses.field(default_factory=RebracConfig)
    reward: FitConfig = dataclasses.field(default_factory=FitConfig)
    survival: FitConfig = dataclasses.field(default_factory=lambda: _SURVIVAL)
    diffusion: DiffusionConfig = dataclasses.field(default_factory=DiffusionConfig)
    meanflow: MeanFlowConfig = dataclasses.field(default_factory=MeanFlowConfig)


def _section(name: str, **changes: Any) -> dict[str, Any]:
    return {f"{name}.{key}": value for key, value in changes.items()}


def _everywhere(**changes: Any) -> dict[str, Any]:
    names = flatten(Settings())
    return {name: changes[key] for name in names if (key := name.rpartition(".")[2]) in changes}


_SMALL = {
    **_everywhere(batch_size=256, learning_rate=3e-3, schedule="cosine", ema=0.99),
    **_everywhere(predicts="change", time_features=16),
    **_section("rebrac", steps=20_000, width=128, polyak=0.02, final_rate=0.05, standardize=True),
    **_section("reward", steps=6_000, width=128, depth=2),
    **_section("diffusion", steps=20_000, width=128, noise_schedule="cosine", target="state"),
    **_section("meanflow", steps=20_000, width=128, loss_power=0.5, output="state"),
    **_section("meanflow", instant_share=0.5, whole_share=0.2),
}
PRESETS = {
    "paper": {},
    "small": _SMALL,
    "smoke": _SMALL | _everywhere(steps=100, width=32, depth=2, batch_size=64),
}
_ANTMAZE = {
    "discount": 0.999,
    "reward_scale": 100.0,
    **_section("rebrac", actor_learning_rate=3e-4, critic_learning_rate=5e-5, batch_size=256),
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


def settings_for(
    preset: str,
    task: Task,
    rows: int,
    *,
    steps: int | None = None,
    changes: dict[str, Any] | None = None,
) -> Settings:
    """The task's published settings, then the preset, then `steps`, then single changes."""
    require_choice("preset", preset, PRESETS)
    chosen: dict[str, Any] = dict(_ANTMAZE) if task.body == "antmaze" else {}
    if task.name in REBRAC_PENALTIES:
        actor, critic = REBRAC_PENALTIES[task.name]
        chosen |= _section("rebrac", actor_penalty=actor, critic_penalty=critic)
    chosen |= PRESETS[preset]
    if preset == "small":
        chosen |= _for_few_rows(override(Settings(), chosen), rows)
    if steps is not None:
        require(steps >= 1, f"steps must be at least 1; got {steps}.")
        chosen |= _everywhere(steps=steps)
    settings = override(Settings(), chosen | (changes or {}))
    require(
        settings.meanflow.instant_share + settings.meanflow.whole_share <= 1,
        "meanflow.instant_share and meanflow.whole_share must not add up to more than 1.",
    )
    return settings
