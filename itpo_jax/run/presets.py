"""Derives a run's training settings from a preset."""

from collections.abc import Collection

import jax

from itpo_jax.core.errors import require, require_choice
from itpo_jax.core.objective import Objective
from itpo_jax.core.recipe import DatasetFacts
from itpo_jax.core.settings import Changes, Scalar, check_counts, flatten, override
from itpo_jax.planning.value import OWN_REWARD, ValueConfig
from itpo_jax.run.settings import RECIPES, Settings, concerns

PRESETS = ("paper", "mid", "small", "smoke")
# For every stage that has a setting of the name.
_SMALL: Changes = {
    **{"steps": 20_000, "width": 128, "batch_size": 256},
    **{"learning_rate": 3e-3, "schedule": "cosine", "ema": 0.99},
    **{"predicts": "change", "time_features": 16},
    **{"polyak": 0.02, "final_rate": 0.05, "standardize": True},
    "layer_norm": True,  # without it, the critics overestimate at these rates
}
_LONGER = 5  # `mid` has so many times the updates of `small`
_SMOKE: Changes = {
    **{"steps": 100, "width": 32, "depth": 2, "batch_size": 64},
    **{"changes": 0.0, "reward_steps": 0},
}


def default_preset() -> str:
    return "small" if jax.default_backend() == "cpu" else "paper"


def _stage(
    name: str, preset: str, facts: DatasetFacts, steps: int | None, paper_only: bool
) -> dict[str, Scalar]:
    recipe = RECIPES[name]
    known = flatten(recipe.config)

    def own(changes: Changes) -> dict[str, Scalar]:
        return {key: value for key, value in changes.items() if key in known}

    chosen = dict(recipe.published(facts))
    if preset != "paper":
        chosen |= own(_SMALL) | dict(recipe.small) | dict(recipe.alone if paper_only else {})
    if preset == "smoke":
        chosen |= own(_SMOKE)
    if preset == "mid":
        chosen |= {"steps": _LONGER * int(chosen["steps"]), **recipe.mid}
    if preset in ("mid", "small"):
        config = override(recipe.config, own(chosen))
        # On a few thousand rows, a longer run only overfits.
        chosen["steps"] = min(config.steps, max(facts.rows // 2, 2_000))
        chosen |= recipe.for_data(config, facts)
    if steps is not None:
        chosen["steps"] = steps
    return {f"{name}.{key}" if key in known else key: value for key, value in chosen.items()}


def with_objective_settings(
    settings: Settings, preset: str, named: Collection[str], objective: Objective
) -> Settings:
    """Gives the value an objective's settings, less those that a user has `named`."""
    if objective.reward is None:
        return settings
    dense = _stage("value", preset, DatasetFacts(), None, False)
    chosen = {f"value.{name}": x for name, x in flatten(RECIPES["value"].config).items()} | dense
    chosen |= {f"value.{name}": x for name, x in OWN_REWARD.items()}
    kept = {*named, *(["value.steps"] if "steps" in named else [])}
    if not settings.of("value", ValueConfig).sparse:  # these suit the plant, whatever its reward
        kept |= {"value.width", "value.H", "value.policy_share"}
    changes = {k: x for k, x in chosen.items() if k.startswith("value.") and k not in kept}
    return override(settings, changes)


def settings_for(
    preset: str,
    facts: DatasetFacts,
    *,
    agent: str = "rebrac",
    steps: int | None = None,
    changes: Changes | None = None,
    paper_only: bool = False,
) -> Settings:
    """Returns the task's published settings, then the preset, then `steps`, then single changes."""
    require_choice("preset", preset, PRESETS)
    check_counts(steps=steps)
    for name in changes or {}:
        require(
            concerns(name, agent),
            f"{name} has no effect on a run of {agent}. Leave it out, or change --agent.",
        )
    chosen: dict[str, Scalar] = {}
    for name in RECIPES:
        if concerns(name, agent):
            chosen |= _stage(name, preset, facts, steps, paper_only)
    settings = override(Settings(), {**chosen, **(changes or {})})
    for config in settings.stages.values():
        config.check()
    return settings
