"""Decides from the data alone how far to adapt, by one rule.

It widens the trust region in four steps for as long as that gains in imagination, and keeps the
width that gains most when each step also risks the rest of the episode, by the model's error there
and the action's distance from the base policy's.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from itpo_jax.control.settings import ControlSettings, control_for
from itpo_jax.core.programs import shared
from itpo_jax.core.types import Array
from itpo_jax.data.batches import as_batch, first_states
from itpo_jax.data.dataset import Dataset
from itpo_jax.evaluation.in_model import Imagined, imagined_plant, play_in_model
from itpo_jax.planning.itpo import unadapted
from itpo_jax.planning.trust_region import distance, near_base
from itpo_jax.planning.value import ValueConfig, ValueWeights, horizon
from itpo_jax.run.imagination import World
from itpo_jax.run.record import Run
from itpo_jax.run.summary import Reason, SafetyCheck
from itpo_jax.run.weights import ensemble_weights, load_world, value_state
from itpo_jax.world import ensemble
from itpo_jax.world.calibration import LARGE_ERROR
from itpo_jax.world.ensemble import EnsembleConfig

SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)  # of the radius in which the policy was fine-tuned
_EPISODES = 16  # in each of two worlds: one with noise and model perturbations, one without
_STEEPNESS = 6  # of the risk below a large error, since small ones are seldom ruinous
_LONGEST = 1000  # steps
_ROWS = 10_000  # at most, to measure errors and distances on


class Candidates(NamedTuple):
    """These are imagined episodes, on the axes [candidate, world, episode, step]."""

    rewards: np.ndarray  # times `alive`
    alive: np.ndarray  # the probability of reaching the step
    risks: np.ndarray  # the expected number of ruinous errors in an episode of such steps


def gains(played: Candidates, floor: float, *, risky: bool = True) -> np.ndarray:
    """Returns each candidate's mean gain over the first, in the world where that is lowest.

    After a ruinous error, an episode earns `floor` at every step.
    """
    hazard = risky * played.alive * played.risks / played.risks.shape[-1]
    spared = np.exp(-hazard.cumsum(-1))
    returns = (spared * played.rewards + (1 - spared) * played.alive * floor).sum(-1).mean(-1)
    return np.asarray(np.nan_to_num((returns - returns[0]).min(1), nan=-np.inf, posinf=-np.inf))


def decide(played: Candidates, floor: float, radius: float) -> SafetyCheck:
    """Returns the check that allows the best candidate. The base policy wins a tie."""
    found, hoped = gains(played, floor), gains(played, floor, risky=False)
    # A gain that lies beyond a loss is more likely the model's invention than a discovery.
    best = int(np.where(np.cumprod(hoped >= 0), found, -np.inf).argmax())
    refusal = Reason.TOO_UNCERTAIN if hoped.max() > 0 else Reason.NO_GAIN
    return SafetyCheck(
        reason=Reason.GAINS if best else refusal,
        radius=radius,
        leash=float(f"{SHARES[best] * radius:.3g}"),
        gain=float(found[best]) if best else None,
    )


def is_unsure(check: SafetyCheck) -> bool:
    """Returns whether it keeps the base policy only for want of evidence."""
    return check.reason is Reason.TOO_UNCERTAIN


def candidate(run: Run, sampler: str, radius: float, fine_tuned: bool = True) -> ControlSettings:
    """Returns the default controller with this trust region."""
    allowed = {"leash": radius, "warm_start": fine_tuned}
    return control_for({"sampler": sampler, "chunk": 0}, run.settings, allowed)


def for_sampler(check: SafetyCheck, run: Run, sampler: str) -> SafetyCheck:
    """Returns the check with the settings of the controller that it allows."""
    settings = candidate(run, sampler, check.leash or check.radius or 0).flat()
    return dataclasses.replace(check, settings=settings)


def _play(
    run: Run, steps: int, world: World, tuned: ValueWeights, starts: Array, logged: Array
) -> tuple[Imagined, Array]:
    """Returns the candidates' episodes, and the RMS distance of `logged` from the base policy."""
    base = world.agent.actor

    def one(share: Array, noise_scale: Array, start: Array, seed: Array) -> Imagined:
        key, perturbation_key = jax.random.split(jax.random.key(seed))
        perturbation = jax.random.normal(perturbation_key, start.shape)
        plant = imagined_plant(run, "judge", world, perturbation, noise_scale)
        model = near_base(plant.model, base, radius=share * tuned.radius, cloning=0.0)
        planner = unadapted(model, tuned.policy)
        return play_in_model(plant, planner, start, key, steps, base)

    episodes = jax.vmap(one, (None, None, 0, 0))
    worlds = jax.vmap(episodes, (None, 0, None, None))
    played = jax.vmap(worlds, (0, None, None, None))(
        jnp.array(SHARES), jnp.array([1.0, 0.0]), starts, jnp.arange(len(starts))
    )
    s, a = jnp.split(logged, [starts.shape[1]], 1)
    policy = imagined_plant(run, "judge", world, starts[0], jnp.zeros(())).model.policy
    # The distance from the data plays no part, and so is never computed.
    return played.replace(distance=None), distance(jax.vmap(policy, (None, 0))(base, s), a)


def check_run(run: Run, data: Dataset, held: np.ndarray) -> SafetyCheck:
    """Plays the fine-tuned policy in each trust region in the validation ensemble, and chooses."""
    config, planning = run.settings.of("judge", EnsembleConfig), load_world(run)
    world = planning.replace(ensemble=ensemble_weights(run, "judge"))
    tuned = value_state(run, planning).weights
    rows = jax.device_get(as_batch(data, run.settings.reward_scale, run.settings.reward_shift))
    seen, unseen = (np.flatnonzero(data.has_next & each) for each in (~held, held))
    parts = (rows.take(each[:: 1 + len(each) // _ROWS]) for each in (seen, unseen))
    error, disagreement = map(float, ensemble.calibrate(config, world.ensemble, *parts))

    sparse, discount = run.settings.of("value", ValueConfig).sparse, run.settings.discount
    steps = min(_step_limit(run, data) or _LONGEST, _LONGEST)
    steps = max(steps, round(horizon(discount))) if sparse else steps
    play = shared(
        ("candidates", run.program, steps), lambda: jax.jit(functools.partial(_play, run, steps))
    )
    logged = np.hstack([rows.observations, rows.actions])[:: 1 + len(rows) // _ROWS]
    played, variety = jax.device_get(
        play(world, tuned, first_states(data, _EPISODES, run.seed), logged)
    )
    severity = min(error / LARGE_ERROR, (error / LARGE_ERROR) ** _STEEPNESS)
    risks = (
        severity * np.square(played.disagreement / disagreement) * played.shift / (variety + 1e-6)
    )
    # Where only a goal pays, reaching it sooner is what beats an episode's time limit.
    weights = discount ** np.arange(steps) if sparse else 1.0
    floor = min(float(np.quantile(rows.rewards, 0.02)), 0.0)
    check = decide(
        Candidates(weights * played.rewards, weights * played.alive, risks),
        floor,
        float(f"{tuned.radius:.3g}"),
    )
    return dataclasses.replace(check, ensemble_error=error)


def _step_limit(run: Run, data: Dataset) -> int | None:
    """Returns the task's, or else the length at which most of the log's episodes are cut off."""
    if limit := run.task.step_limit():
        return limit
    last = np.flatnonzero(data.episode_ends())
    lengths = np.diff(last, prepend=-1)
    cut = lengths[~data.terminals[last]] == lengths.max()
    return int(lengths.max()) if cut.sum() > max(1, len(cut) / 2) else None
