"""Defines a controller's settings: those that all have, its planner's, and its sampler's."""

import dataclasses
import math
from collections.abc import Iterable, Mapping

import numpy as np

from itpo_jax.agents import AGENTS
from itpo_jax.control.paper import UNLISTED_SETTINGS, PaperSettings
from itpo_jax.core.errors import require
from itpo_jax.core.goals import Goals
from itpo_jax.core.settings import (
    Changes,
    Scalar,
    Setting,
    T,
    checked,
    declared,
    flatten,
    numbers_in,
    override,
    setting,
)
from itpo_jax.core.tables import Derived
from itpo_jax.envs.spaces import Spaces
from itpo_jax.planning import PLANNERS
from itpo_jax.planning.planner import PlannerSettings
from itpo_jax.planning.trust_region import MAX_RADIUS
from itpo_jax.planning.value import ValueConfig
from itpo_jax.run.settings import Settings
from itpo_jax.world import SAMPLERS
from itpo_jax.world.sampler import Sampling

DEFAULT_SAMPLER, DEFAULT_PLANNER = "meanflow", "itpo"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Choices:
    """Every controller has these settings."""

    sampler: str = setting(DEFAULT_SAMPLER, "the transition model", choices=SAMPLERS)
    planner: str = setting(DEFAULT_PLANNER, "what is optimised, and how", choices=PLANNERS)
    precision: str = setting(
        "default",
        "of the matmuls: the backend's own, full float32, or bfloat16 inside the world model",
        choices=("default", "highest", "bfloat16"),
    )
    ends: bool = setting(True, "earn nothing after an imagined end of the episode")
    critic: bool = setting(
        False,
        "let a planner of actions use the agent's critic and the reward model, in place of V",
    )
    penalty: float = setting(0.0, "cost of the ensemble's disagreement (default: the value's own)")
    verdict: bool = setting(
        True, "let the run's safety check refuse the fine-tuned policy, or all adapting"
    )
    follow: bool = setting(False, "track how the plant changes (default: if the run's model can)")
    goal: str = setting(
        "", "for a run with an objective (default: its bounds' middle)", low=-math.inf
    )
    max_action_change: str = setting(
        "", "in one step, in the actions' units: one for all, or one for each", saturates=True
    )


_NOT_IN_THE_PAPER = {"ends", "critic", "penalty", "verdict", "follow", "goal"}


@dataclasses.dataclass(frozen=True)
class ControlSettings:
    choices: Choices
    planning: PlannerSettings
    sampling: Sampling
    has_objective: bool = False
    asks_for_base: bool = False  # by a radius of 0: it then acts even on a dead sensor

    def flat(self) -> dict[str, Scalar]:
        return flatten(self.choices) | flatten(self.planning) | flatten(self.sampling)

    @property
    def radius(self) -> float:
        return getattr(self.planning, "leash", MAX_RADIUS)

    @property
    def acts_first(self) -> bool:
        return getattr(self.planning, "act_first", False)

    @property
    def adapts(self) -> bool:
        """Returns whether it may leave the base policy on an unchanged plant."""
        return self.radius > 0

    @property
    def leaves_base(self) -> bool:
        """Returns whether it adapts, by a planner that is not the base policy itself."""
        return self.adapts and not PLANNERS[self.choices.planner].is_base

    @property
    def updates(self) -> bool:
        """Returns whether its planner runs at each step."""
        return self.adapts and not getattr(self.planning, "policy_only", False)

    @property
    def keeps_base(self) -> bool:
        """Returns whether it is the base policy, whatever the plant does."""
        limited = self.has_objective or self.choices.max_action_change
        return not (self.leaves_base or self.choices.follow or limited)

    def traced(self) -> dict[str, float]:
        """Returns the planner's settings that reach a compiled step as numbers."""
        own = declared(self.planning).items()
        return {name: float(each.value) for name, each in own if each.rule.traced}

    def program(self) -> "ControlSettings":
        """Returns settings that are equal for controllers which share a compiled program."""
        blank = dict.fromkeys(self.traced(), float(self.adapts))
        planning, choices = override(self.planning, blank), override(self.choices, {"goal": ""})
        return dataclasses.replace(self, planning=planning, choices=choices)

    def describe(self) -> str:
        flat, update = self.flat(), self.planning.update
        names = ["H", "E", "eta", "spread", "temperature", "M", "K"]
        if self.radius < MAX_RADIUS:
            names.append("leash")
        values = ", ".join(f"{name}={flat[name]:g}" for name in names if name in flat)
        method = f"{update} update" if is_guarded(self.choices.planner) else self.choices.planner
        if self.choices.critic and update == "none":
            method += " with the critic"
        if (optimizer := flat.get("optimizer", "sgd")) != "sgd":
            method += f" by {optimizer}"
        if flat.get("policy_only"):
            method = "the fine-tuned policy"
        if self.acts_first:
            method += ", acting first"
        if PLANNERS[self.choices.planner].is_base:
            return self.choices.planner
        if PLANNERS[self.choices.planner].has_own_model:
            return f"{self.choices.planner}, {values}"
        return f"{self.choices.sampler}, {method}, {values}"


def goal_of(goals: Goals, control: ControlSettings) -> np.ndarray:
    """Returns the controller's first goal, in [-1, 1]."""
    given = control.choices.goal
    return goals.to_unit(numbers_in(given).tolist()) if given else np.zeros(goals.size, np.float32)


def largest_change(spaces: Spaces, control: ControlSettings) -> np.ndarray | None:
    """Returns the rate limit for actions in [-1, 1], less what rounding could add to a change."""
    if not len(given := numbers_in(control.choices.max_action_change)):
        return None
    require(
        len(given) in (1, spaces.action_size),
        f"max_action_change takes one number, or one for each of the {spaces.action_size} actions.",
    )
    low, high = np.array([spaces.action_low, spaces.action_high])
    step = np.spacing(np.abs(spaces.from_unit(np.array([[-1.0], [1.0]]))).max(0))
    unit = 2 * (given - 2 * step) / np.where(high > low, high - low, 1)
    return np.asarray((unit - 1e-6).clip(0, 2), np.float32)


def is_guarded(planner: str) -> bool:
    return bool(PLANNERS[planner].settings.update == "guarded")


def default_planner(agent: str) -> str:
    return (agent in AGENTS and AGENTS[agent].acts_by) or DEFAULT_PLANNER


def require_agent(planner: str, agent: str) -> None:
    needed, own = PLANNERS[planner].agent, default_planner(agent)
    require(
        own in (planner, DEFAULT_PLANNER),
        f"--agent={agent} acts from a memory of its episode, which no planner can adapt. Leave "
        "out --planner.",
    )
    require(
        needed in (None, agent),
        f"--planner={planner} plans in its own agent's model. Train a run with --agent={needed}.",
    )


def _sampling(sampler: str, settings: Settings) -> Sampling:
    return SAMPLERS[sampler].sampling(settings.stages[sampler])


def _merged(parts: Iterable[Mapping[str, Setting]]) -> dict[str, Setting]:
    """Returns all their settings. Where several share a name, the first one's help text shows."""
    merged: dict[str, Setting] = {}
    for own in parts:
        merged |= {name: each for name, each in own.items() if name not in merged}
    return merged


SAMPLING = Derived(lambda: {name: declared(_sampling(name, Settings())) for name in SAMPLERS})
_OF_SAMPLERS = Derived(lambda: _merged(SAMPLING.values()))
_OF_PLANNERS = Derived(lambda: _merged(declared(spec.settings) for spec in PLANNERS.values()))
CONTROL = Derived(lambda: {**declared(Choices()), **_OF_PLANNERS, **_OF_SAMPLERS})


def unused_by_planner(given: Changes) -> set[str]:
    """Returns the settings that the given planner and update do not take."""
    planner = str(given.get("planner", DEFAULT_PLANNER))
    spec = PLANNERS[planner]
    unused = _OF_PLANNERS.keys() - flatten(spec.settings).keys()
    if spec.is_base:
        return unused | {"update", *_NOT_IN_THE_PAPER, "H", "M", "chunk"}
    if spec.has_own_model:
        decided = spec.learns.decides(spec.learns.config) if spec.learns else {}
        return unused | {"update", *_NOT_IN_THE_PAPER, *decided}
    if given.get("update") == "paper":
        return unused | spec.unguarded.keys() | _NOT_IN_THE_PAPER
    return unused | ({"optimizer"} if is_guarded(planner) else {"update", "verdict"})


def unused_by_sampler(sampler: str) -> set[str]:
    return _OF_SAMPLERS.keys() - SAMPLING[sampler].keys()


def check_values(given: Mapping[str, object]) -> dict[str, Scalar]:
    """Returns the given settings, each checked alone. None counts as not given."""
    return {k: checked(k, value, CONTROL) for k, value in given.items() if value is not None}


def check_control(given: Mapping[str, object]) -> dict[str, Scalar]:
    """Returns the given settings, and refuses those that no run could play."""
    asked = check_values(given)
    planner, extras = asked.get("planner", DEFAULT_PLANNER), asked.keys() & unused_by_planner(asked)
    if asked.get("update") == "none":  # as the result of a planner of actions records it
        message = f"--planner={planner} needs --update=guarded or --update=paper."
        require(not is_guarded(str(planner)), message)
        extras -= {"update"}
    require(
        "optimizer" not in extras or not is_guarded(str(planner)),
        "--optimizer is for Algorithm 1. Add --update=paper, or leave it out.",
    )
    owner = f"--planner={planner} does not take"
    if asked.get("update") == "paper" and extras <= {
        *PLANNERS[DEFAULT_PLANNER].unguarded,
        *_NOT_IN_THE_PAPER,
    }:
        owner = "--update=paper has no guard, so no"
    require(not extras, f"{owner} --{', --'.join(sorted(extras))}. Leave that out.")
    require(
        not is_guarded(str(planner))
        or asked.get("update") == "paper"
        or not (asked.get("critic") or asked.get("H") == 0),
        "The guarded update plans with the value V, so it takes neither --critic nor --H=0. "
        "For Algorithm 1, which plans with the critic, use --update=paper.",
    )
    require(
        asked.get("H") != 0 or asked.get("critic", True) is True,
        "With --H=0 only the critic can tell actions apart. Leave out --nocritic, or raise --H.",
    )
    return asked


def control_for(
    asked: Changes,
    settings: Settings,
    allowed: Changes,
    paper: PaperSettings = UNLISTED_SETTINGS,
    sized: Changes | None = None,
) -> ControlSettings:
    """Returns `asked`, which names its sampler, over the defaults for a run.

    `allowed` is what follows from the run's safety check: `leash`, `warm_start`, `follow`
    and `critic`.
    `paper` has the defaults under `--update=paper`, and `sized` the planner's own for the run.
    """
    sampler, planner = str(asked["sampler"]), str(asked.get("planner", DEFAULT_PLANNER))
    spec = PLANNERS[planner]
    asked = {key: value for key, value in asked.items() if key not in unused_by_sampler(sampler)}
    chosen: dict[str, Scalar] = dict(sized or {})
    update = asked.get("update", spec.settings.update)
    if update == "paper":
        chosen |= {name: getattr(paper, name) for name in spec.from_paper}
        chosen |= {**spec.unguarded, "ends": False, "critic": True}
    elif asked.get("critic", allowed.get("critic") or asked.get("H") == 0):
        chosen |= {**allowed, "critic": True, "follow": False}
    else:  # the costs with which the value was learned
        value = settings.of("value", ValueConfig)
        chosen |= {**allowed, "penalty": value.penalty, "anchor": value.anchor}
        if asked.get("leash") == 0 or asked.get("policy_only") or spec.has_own_model:
            chosen["follow"] = False
    chosen |= asked
    if spec.learns:
        chosen |= spec.learns.decides(settings.stages[planner])

    def filled(part: T) -> T:
        return override(part, {name: chosen[name] for name in flatten(part) if name in chosen})

    sampling = filled(_sampling(sampler, settings))
    SAMPLERS[sampler].build(settings.stages[sampler], 1, **flatten(sampling))  # which checks them
    return ControlSettings(
        filled(Choices()), filled(spec.settings), sampling, asks_for_base=asked.get("leash") == 0
    )
