"""Decides from the data alone how far to adapt, by one rule.

Of five trust regions, it keeps the one that gains most in imagination when each step also risks
the rest of the episode, by the model's error there and the distance from the base policy.
"""

import dataclasses
import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from itpo_jax.control.settings import ControlSettings, control_for
from itpo_jax.core.programs import shared
from itpo_jax.core.settings import Changes
from itpo_jax.core.types import Array
from itpo_jax.data.batches import as_batch
from itpo_jax.data.checks import is_dithered
from itpo_jax.data.dataset import Dataset
from itpo_jax.evaluation.in_model import Imagined, imagined_plant, play_in_model
from itpo_jax.planning.context import Conditioned, Context, in_context
from itpo_jax.planning.itpo import unadapted
from itpo_jax.planning.trust_region import near_base
from itpo_jax.planning.value import ValueConfig, ValueWeights, horizon
from itpo_jax.run.imagination import World
from itpo_jax.run.record import Run
from itpo_jax.run.stages import checked_stages
from itpo_jax.run.summary import Evidence, Reason, SafetyCheck
from itpo_jax.run.weights import ensemble_weights, load_world, policy_weights, value_state
from itpo_jax.world.calibration import LARGE_ERROR
from itpo_jax.world.ensemble import EnsembleConfig
from itpo_jax.world.ensemble_fit import calibrate

_CANDIDATES = 5  # trust regions, from none to the one in which the policy was fine-tuned
_EPISODES = 16  # in each of two worlds: one with noise and model perturbations, one without
_STEEPNESS = 6  # of the risk below a large error, since small ones are seldom ruinous
_UPDATE_SHIFT = 0.1
_LONGEST = 1000  # steps
_ROWS = 10_000  # at most, to measure errors and distances on


class Candidates(NamedTuple):
    """These are imagined episodes, on the axes [candidate, world, episode, step]."""

    rewards: np.ndarray  # times `alive`
    alive: np.ndarray  # the probability of reaching the step
    risks: np.ndarray  # the expected number of ruinous errors in an episode of such steps


def gains(played: Candidates, floor: float, *, risky: bool = True) -> np.ndarray:
    """Returns each candidate's mean gain over the first, in the world where that is lowest.

    After a ruinous error, an episode earns `floor` at every step, and never more than it or the
    first candidate would have. Else a ruin could pass for a gain.
    """
    hazard = risky * played.alive * played.risks / played.risks.shape[-1]
    spared = np.exp(-hazard.cumsum(-1))
    ruined = np.minimum(played.alive * floor, np.minimum(played.rewards, played.rewards[0]))
    returns = (spared * played.rewards + (1 - spared) * ruined).sum(-1).mean(-1)
    return np.asarray(np.nan_to_num((returns - returns[0]).min(1), nan=-np.inf, posinf=-np.inf))


def decide(played: Candidates, floor: float, radius: float) -> SafetyCheck:
    """Returns the check that allows the best candidate. The base policy wins a tie."""
    found, hoped = gains(played, floor), gains(played, floor, risky=False)
    best, shares = int(found.argmax()), np.linspace(0, 1, len(found))
    refusal = Reason.TOO_UNCERTAIN if hoped.max() > 0 else Reason.NO_GAIN
    return SafetyCheck(
        reason=Reason.GAINS if best else refusal,
        radius=radius,
        leash=float(f"{shares[best] * radius:.3g}"),
        gain=float(found[best]) if best else None,
    )


def is_unsure(check: SafetyCheck) -> bool:
    """Returns whether it keeps the base policy only for want of evidence."""
    return check.reason is Reason.TOO_UNCERTAIN


def candidate(run: Run, sampler: str, radius: float, fine_tuned: bool = True) -> ControlSettings:
    """Returns the default controller with this trust region."""
    asked: Changes = {"sampler": sampler, "chunk": 0, "leash": radius}
    return control_for(asked, run.settings, {"warm_start": fine_tuned})


def for_samplers(check: SafetyCheck, run: Run, samplers: Iterable[str]) -> dict[str, SafetyCheck]:
    """Returns the check for each, with the settings that it allows and the weights that it read."""
    return {
        name: dataclasses.replace(
            check,
            settings=candidate(run, name, check.leash or check.radius or 0).flat(),
            rests_on=run.digests(checked_stages(run, name)),
        )
        for name in samplers
    }


def _play(run: Run, steps: int, world: World, tuned: ValueWeights, starts: Array) -> Imagined:
    base, config = world.agent.actor, run.settings.of("value", ValueConfig)

    def one(share: Array, noise_scale: Array, start: Array, seed: Array) -> Imagined:
        key, perturbation_key = jax.random.split(jax.random.key(seed))
        perturbation = jax.random.normal(perturbation_key, start.shape)
        goal = jax.random.uniform(jax.random.fold_in(key, 1), (run.goals.size,), minval=-1)
        wanted = {"goal": goal, "limit_cost": config.limit_cost}
        plant = imagined_plant(run, world, perturbation, noise_scale, **wanted)
        context = Context.unchanged(run.spaces.action_size, goal, share)
        model = in_context(plant.model, context, tuned.states, run.spaces.moves)
        model = near_base(model, base, radius=share * tuned.radius, cloning=0.0)
        return play_in_model(plant, unadapted(model, tuned.policy), start, key, steps, base)

    # A policy with a context knows only the trust regions that it was trained in.
    count = 2 if isinstance(tuned.policy, Conditioned) and not config.narrow else _CANDIDATES
    episodes = jax.vmap(one, (None, None, 0, 0))
    worlds = jax.vmap(episodes, (None, 0, None, None))
    played = jax.vmap(worlds, (0, None, None, None))(
        jnp.linspace(0, 1, count), jnp.array([1.0, 0.0]), starts, jnp.arange(len(starts))
    )
    return played.replace(distance=None)  # which plays no part, and so is never computed


def evidence_of(run: Run, data: Dataset, held: np.ndarray) -> Evidence:
    """Measures the validation ensemble and the base policy on the log."""
    config, members = run.settings.of("judge", EnsembleConfig), ensemble_weights(run, "judge")
    rows = jax.device_get(as_batch(data, run.settings.reward_scale, run.settings.reward_shift))
    seen, unseen = (np.flatnonzero(data.has_next & each) for each in (~held, held))
    parts = (rows.take(each[:: 1 + len(each) // _ROWS]) for each in (seen, unseen))
    error, disagreement = map(float, calibrate(config, members, *parts))
    if not (dithered := is_dithered(data)):  # then no held-out row tests another action
        error = max(error, LARGE_ERROR / 2)
    some = rows.map_columns(lambda x: x[:: 1 + len(rows) // _ROWS])
    policy = shared(("on rows", run.agent), lambda: jax.jit(jax.vmap(run.agent.policy, (None, 0))))
    apart = np.asarray(policy(policy_weights(run), some.observations)) - some.actions
    return Evidence(
        error=error,
        disagreement=disagreement,
        variety=float(np.sqrt(np.square(apart).mean())),
        low_reward=float(np.quantile(rows.rewards, 0.02)),
        steps=min(_step_limit(run, data) or _LONGEST, _LONGEST),
        dithered=dithered,
    )


def check_in_model(run: Run, evidence: Evidence) -> SafetyCheck:
    """Plays the fine-tuned policy in each trust region in the validation ensemble, and chooses."""
    planning = load_world(run)
    world, tuned = (
        planning.replace(ensemble=ensemble_weights(run, "judge")),
        value_state(run, planning),
    )
    sparse, discount = run.settings.of("value", ValueConfig).sparse, run.settings.discount
    steps = max(evidence.steps, round(horizon(discount))) if sparse else evidence.steps
    play = shared(
        ("candidates", run.program, steps), lambda: jax.jit(functools.partial(_play, run, steps))
    )
    played = jax.device_get(play(world, tuned.weights, tuned.starts[:_EPISODES]))
    # The update is not played. Within the trust region, it can go so far by itself.
    radii = np.linspace(0, tuned.weights.radius, len(played.shift))[:, None, None, None]
    shift = np.maximum(played.shift, np.minimum(radii, _UPDATE_SHIFT)) / (evidence.variety + 1e-6)
    large = evidence.error / LARGE_ERROR
    severity = min(large, large**_STEEPNESS)
    risks = severity * np.square(played.disagreement / evidence.disagreement) * shift
    # Where only a goal pays, reaching it sooner is what beats an episode's time limit.
    weights = discount ** np.arange(steps) if sparse else 1.0
    check = decide(
        Candidates(weights * played.rewards, weights * played.alive, risks),
        min(evidence.low_reward, 0.0),
        float(f"{tuned.weights.radius:.3g}"),
    )
    return dataclasses.replace(check, ensemble_error=evidence.error)


def _step_limit(run: Run, data: Dataset) -> int | None:
    """Returns the task's, or else the length at which most of the log's episodes are cut off."""
    if limit := run.task.step_limit():
        return limit
    last = np.flatnonzero(data.episode_ends())
    lengths = np.diff(last, prepend=-1)
    cut = lengths[~data.terminals[last]] == lengths.max()
    return int(lengths.max()) if cut.sum() > max(1, len(cut) / 2) else None
