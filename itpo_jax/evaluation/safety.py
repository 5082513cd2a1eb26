"""Decides from the data alone whether to adapt. docs/guard.md explains each check."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
import scipy

from itpo_jax.control.model import WithValue
from itpo_jax.control.settings import ControlSettings, control_for
from itpo_jax.data.batches import first_states
from itpo_jax.data.dataset import Dataset
from itpo_jax.evaluation.in_model import Imagined, play_in_ensemble, while_alive, worst_disagreement
from itpo_jax.evaluation.model_error import one_step_errors
from itpo_jax.planning.value import ValueConfig, horizon
from itpo_jax.run.record import Run
from itpo_jax.run.summary import Reason, SafetyCheck

MOST_ERROR = 0.7  # held out, over the spread of a step's change
MOST_DISAGREEMENT = 5.0
MOST_START_DISAGREEMENT = 2.75  # in an episode's first steps, of which a log has few
NEGLIGIBLE_ERROR = 0.02  # a higher one passes if, times the held-out error, it is below this
FEWEST_ERRORS = 2.0  # standard errors by which the controller must gain
FEWEST_HELD_OUT = 20
SHARE_OF_STEPS = 0.5  # of the log's for each failure; perturbed models are harder than the plant
LONGER_EPISODES = 3.0  # than those of a base policy that may fail only in the model
FINE_TUNED_LONGER = 2.0  # the same on a large log, where the update alone is the safer choice
INACCURATE_ERROR = 0.2  # held out; from a less accurate model, even that is no evidence
SURVIVES = 0.75  # share of the steps that a base policy lasts, to get the benefit of the doubt
MARGIN = 0.05  # of its return; the models flatter a controller that was fitted to their like
LARGE_LOG = 200_000  # rows; on a small one, the update can lose even with no fine-tuning
_EPISODES, _STEPS, _FIRST_STEPS = 48, 400, 30
_STEPS_TO_FAIL = 1000  # a failure can come of a slow drift
_TOGETHER = 12  # of those long episodes: twice with noise, and once without, by one program

_FOR_WANT_OF_EVIDENCE = (
    Reason.DISAGREEMENT,
    Reason.POOR_START,
    Reason.POOR_START_MODEST_GAIN,
    Reason.POOR_START_INACCURATE_MODEL,
)

Pair = tuple[Imagined, Imagined]  # the base policy's episodes, and the controller's


def is_unsure(check: SafetyCheck) -> bool:
    """Returns whether it refuses the fine-tuned policy only for want of evidence."""
    return (check.refused or check.reason) in _FOR_WANT_OF_EVIDENCE


def candidate(run: Run, sampler: str, radius: float, fine_tuned: bool = True) -> ControlSettings:
    """Returns the default controller with the two choices that a safety check makes."""
    allowed = {"leash": radius, "warm_start": fine_tuned}
    return control_for({"sampler": sampler, "chunk": 0}, run.settings, allowed)


def check_run(run: Run, sampler: str, data: Dataset, held: np.ndarray) -> SafetyCheck:
    """Checks the default controller with one of the run's samplers."""
    trained = WithValue.load(run, sampler)
    assert trained.value and trained.ensemble
    radius = float(f"{trained.value.radius:.3g}")
    control = candidate(run, sampler, radius)
    check = SafetyCheck(reason=Reason.TOO_FEW_ROWS, radius=radius, settings=control.flat())
    unseen = np.flatnonzero(held & data.has_next)
    if len(unseen) < FEWEST_HELD_OUT:
        return check
    error, ensemble_error = one_step_errors(run, control, trained, data, unseen)
    check = dataclasses.replace(check, error=error, ensemble_error=ensemble_error)
    if error > MOST_ERROR:
        return dataclasses.replace(check, reason=Reason.INACCURATE_MODEL)

    starts, seeds = first_states(data, _EPISODES, run.seed), np.arange(_EPISODES)
    coverage = trained.ensemble.coverage
    decided = functools.partial(decide, check, lowest_reward=float(coverage.lowest_reward))
    if run.settings.of("value", ValueConfig).sparse:
        # A goal can be far, and reaching it sooner is what beats an episode's time limit.
        discount = run.settings.discount
        steps = max(_STEPS, round(horizon(discount)))
        weights = discount ** np.arange(steps)
        pair = play_in_ensemble(run, control, starts, seeds, steps, _EPISODES)
        base, adapted = (x.replace(rewards=weights * x.rewards) for x in pair)
        return decided(base, adapted)

    ruled, ends = run.task.healthy_range() is not None, int(data.terminals.sum())
    ends_are_failures = ruled or bool(coverage.ends_are_falls)
    can_fail = ends_are_failures and (ruled or ends > 0)
    limit = _step_limit(run, data) or _STEPS_TO_FAIL
    logged_steps = min(len(data) / max(ends, 1), _STEPS, limit) if ends_are_failures else 0

    def play(control: ControlSettings, noise_free: bool = False, stage: str = "judge") -> Pair:
        given = starts, seeds, min(_STEPS, limit), _EPISODES
        if can_fail:
            some = slice(_TOGETHER if noise_free else 2 * _TOGETHER)
            given = starts[some], seeds[some], min(_STEPS_TO_FAIL, limit), _TOGETHER
        return play_in_ensemble(run, control, *given, stage=stage, noise_free=noise_free)

    large = len(data) >= LARGE_LOG
    check = decided(*play(control), logged_steps, can_fail, large=large)
    if can_fail and check.leash:
        unadapted = candidate(run, sampler, 0.0)
        bar = return_to_beat([play(unadapted, True, each)[0] for each in ("judge", "ensemble")])
        if bar is not None and not play(control, True)[1].rewards.sum(1).mean() > bar:
            check = dataclasses.replace(check, leash=0.0, reason=Reason.BASE_MAY_SURVIVE)
    if check.leash or not large:
        return check
    from_base = candidate(run, sampler, radius, fine_tuned=False)
    second = reconsider(check, play(from_base), play(from_base, noise_free=True))
    return dataclasses.replace(second, settings=from_base.flat()) if second.leash else check


def _step_limit(run: Run, data: Dataset) -> int | None:
    """Returns the task's, or else the length at which most of the log's episodes are cut off."""
    if limit := run.task.step_limit():
        return limit
    last = np.flatnonzero(data.episode_ends())
    lengths = np.diff(last, prepend=-1)
    cut = lengths[~data.terminals[last]] == lengths.max()
    return int(lengths.max()) if cut.sum() > max(1, len(cut) / 2) else None


def return_to_beat(noise_free: Sequence[Imagined]) -> float | None:
    """Returns what the controller must earn, from the base policy's episodes in each model's mean.

    Noise can fail a policy that really never fails, and a steadier but slower one then seems a
    gain. So where it mostly lasts, only its longest episodes count. If it fails in every model,
    the result is None.
    """
    returns = []
    for played in (each for each in noise_free if np.mean(each.alive) >= SURVIVES):
        lengths = np.sum(played.alive, 1)
        returns.append(np.sum(played.rewards, 1)[lengths >= np.median(lengths)].mean())
    return float(max(returns) + MARGIN * abs(max(returns))) if returns else None


def _gain(base: Imagined, adapted: Imagined) -> tuple[float, float]:
    """Returns the mean gain in return, and its standard error."""
    gains = np.asarray(adapted.rewards - base.rewards).sum(1)
    if not np.isfinite(gains).all():
        return np.nan, np.nan
    return float(gains.mean()), float(scipy.stats.sem(gains))


def decide(
    check: SafetyCheck,
    base: Imagined,
    adapted: Imagined,
    logged_steps: float = 0,
    can_fail: bool = False,
    lowest_reward: float = 0,
    large: bool = False,
) -> SafetyCheck:
    """Completes a check from paired episodes in the validation ensemble.

    `logged_steps` is the log's count of steps for each failure. Unless the task `can_fail`, the
    only failure is to leave the log's range. A `large` log has the update alone to fall back on.
    """
    gain, gain_error = _gain(base, adapted)
    if not np.isfinite(gain):
        return dataclasses.replace(check, reason=Reason.DIVERGES)
    disagreement = worst_disagreement(adapted)
    base_start, start = (
        while_alive(x, x.disagreement, slice(_FIRST_STEPS)) for x in (base, adapted)
    )
    most = max(MOST_START_DISAGREEMENT, NEGLIGIBLE_ERROR / (check.ensemble_error or np.inf))
    base_steps, steps = np.sum(base.alive), np.sum(adapted.alive)
    # From 0 or from the lowest reward, so that a constant in the rewards hides no gain.
    earned = min(abs(np.sum(base.rewards - x * base.alive, 1).mean()) for x in (0, lowest_reward))
    if gain <= FEWEST_ERRORS * gain_error:
        reason = Reason.NO_GAIN
    elif disagreement > MOST_DISAGREEMENT:
        reason = Reason.DISAGREEMENT
    elif start > most:
        reason = Reason.POOR_START
    elif can_fail and base_start > most and steps < LONGER_EPISODES * base_steps:
        reason = Reason.POOR_START_MODEST_GAIN
    elif can_fail and base_start > most and (check.ensemble_error or 0) > INACCURATE_ERROR:
        reason = Reason.POOR_START_INACCURATE_MODEL
    elif steps < SHARE_OF_STEPS * logged_steps * np.sum(1 - adapted.alive[:, -1]):
        reason = Reason.FAILS_EARLY
    elif gain < MARGIN * earned:
        reason = Reason.SLIGHT_GAIN
    elif can_fail and large and steps < FINE_TUNED_LONGER * base_steps:
        reason = Reason.NOT_WORTH_THE_RISK
    else:
        reason = Reason.GAINS
    return dataclasses.replace(
        check,
        leash=(check.radius or 0.0) if reason is Reason.GAINS else 0.0,
        reason=reason,
        gain=gain,
        gain_error=gain_error,
        disagreement=disagreement,
        opening=(base_start, start),
        straying=while_alive(adapted, adapted.distance),
    )


def reconsider(refusal: SafetyCheck, noisy: Pair, noise_free: Pair) -> SafetyCheck:
    """Checks the update alone, once the fine-tuned policy is refused.

    It stays near the base policy, so its gain is small. Noise would hide that gain, so the noisy
    episodes need only show no harm.
    """
    (change, change_error), (gain, gain_error) = _gain(*noisy), _gain(*noise_free)
    disagreement = worst_disagreement(noisy[1])
    if not (
        gain > FEWEST_ERRORS * gain_error
        and change >= -FEWEST_ERRORS * change_error
        and disagreement <= MOST_DISAGREEMENT
    ):
        return refusal
    return dataclasses.replace(
        refusal,
        leash=refusal.radius or 0.0,
        reason=Reason.UPDATE_GAINS,
        refused=refusal.reason,
        gain=gain,
        gain_error=gain_error,
        disagreement=disagreement,
        opening=None,
        straying=while_alive(noisy[1], noisy[1].distance),
    )
