"""Whether to adapt, judged from the data alone. docs/guard.md has the evidence for each check."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
import scipy

from itpo_jax.control.model import load_trained
from itpo_jax.control.settings import ControlSettings, control_for
from itpo_jax.data.batches import first_states
from itpo_jax.data.dataset import Dataset
from itpo_jax.evaluation.in_model import Imagined, play_in_judge, while_alive, worst_disagreement
from itpo_jax.evaluation.model_error import one_step_errors
from itpo_jax.planning.value import horizon
from itpo_jax.run.imagination import is_sparse
from itpo_jax.run.record import Run
from itpo_jax.run.summary import Verdict

MOST_ERROR = 0.7
MOST_DISAGREEMENT = 5.0
MILD_DISAGREEMENT = 2.75  # the most in an episode's opening, which a log has few of
SLIGHT_ERROR = 0.02  # or up to which that disagreement, times the held-out error, is negligible
FEWEST_ERRORS = 2.0  # standard errors by which the controller must gain
FEWEST_HELD_OUT = 20
SHARE_OF_STEPS = 0.5  # of the log's for each fall; lasting errors make the judge's worlds harder
LONGER_LIFE = 3.0  # over that of a base policy which the judge may be tripping up
WARM_LIFE = 2.0  # the same on a large log, where the update alone is the safer choice
ROUGH_ERROR = 0.2  # held out; from a rougher model, even that is no evidence
STAYS_UP = 0.75  # share of the steps that a base policy lasts, to get the benefit of the doubt
MARGIN = 0.05  # of its return; the models flatter a controller that was fitted to their like
LARGE_LOG = 200_000  # rows; on a small one, the update can lose even without the warm start
_EPISODES, _STEPS, _OPENING = 48, 400, 30
_STEPS_TO_FALL = 1000  # a fall can come of a slow drift
_TOGETHER = 12  # of those long episodes: twice with noise, and once without, by one program
_DISPUTED = "adapting leads where the models disagree, so the log cannot say what happens"
_THIN = "the log covers an episode's first steps too thinly to say what adapting does"
_THIN_AND_MODEST = "the log covers the base policy's first steps too thinly to trust a modest gain"
_THIN_AND_ROUGH = "the log covers the base policy's first steps too thinly for so rough a model"
_MAY_STAY_UP = "the base policy may well stay up, and then adapting earns no more than it does"
_NOT_WORTH_IT = "the base policy lasts too long in the judge to risk a fall for the warm start"

Pair = tuple[Imagined, Imagined]  # the base policy's episodes, and the controller's


def is_unsure(verdict: Verdict) -> bool:
    """Whether it refuses the warm start for want of evidence, and not on evidence against it."""
    reason = verdict.refused or verdict.reason
    return reason in (_DISPUTED, _THIN, _THIN_AND_MODEST, _THIN_AND_ROUGH)


def candidate(run: Run, sampler: str, leash: float, warm_start: bool = True) -> ControlSettings:
    """The default controller, with what a verdict would choose."""
    judged = {"leash": leash, "warm_start": warm_start}
    return control_for({"sampler": sampler, "chunk": 0}, run.settings, judged)


def assess_run(run: Run, sampler: str, data: Dataset, held: np.ndarray) -> Verdict:
    """The verdict on the default controller with one of the run's samplers."""
    trained = load_trained(run, sampler)
    assert trained.value and trained.ensemble
    radius = float(f"{trained.value.radius:.3g}")
    control = candidate(run, sampler, radius)
    verdict = Verdict(radius=radius, settings=control.flat())
    unseen = np.flatnonzero(held & data.has_next)
    if len(unseen) < FEWEST_HELD_OUT:
        reason = f"fewer than {FEWEST_HELD_OUT} held-out rows are too few to judge by"
        return dataclasses.replace(verdict, reason=reason)
    error, ensemble_error = one_step_errors(run, control, trained, data, unseen)
    verdict = dataclasses.replace(verdict, error=error, ensemble_error=ensemble_error)
    if error > MOST_ERROR:
        return dataclasses.replace(verdict, reason="the model predicts held-out rows too poorly")
    starts, seeds = first_states(data, _EPISODES, run.seed), np.arange(_EPISODES)
    judged = functools.partial(decide, lowest_reward=float(trained.ensemble.coverage.lowest_reward))
    if is_sparse(run):
        # A goal can be far, and reaching it sooner is what beats an episode's time limit.
        discount = run.settings.discount
        steps = max(_STEPS, round(horizon(discount)))
        weights = discount ** np.arange(steps)
        sides = play_in_judge(run, control, starts, seeds, steps, _EPISODES)
        base, adapted = (x.replace(rewards=weights * x.rewards) for x in sides)
        return judged(verdict, base, adapted)
    ruled, ends = run.task.healthy_range() is not None, int(data.terminals.sum())
    ends_are_bad = ruled or bool(trained.ensemble.coverage.ends_are_falls)
    falls = ends_are_bad and (ruled or ends > 0)
    limit = _step_limit(run, data) or _STEPS_TO_FALL
    logged_steps = ends_are_bad * min(len(data) / max(ends, 1), _STEPS, limit)

    def play(control: ControlSettings, calm: bool = False, stage: str = "judge") -> Pair:
        given = starts, seeds, min(_STEPS, limit), _EPISODES
        if falls:
            some = slice(_TOGETHER if calm else 2 * _TOGETHER)
            given = starts[some], seeds[some], min(_STEPS_TO_FALL, limit), _TOGETHER
        return play_in_judge(run, control, *given, stage=stage, calm=calm)

    large = len(data) >= LARGE_LOG
    verdict = judged(verdict, *play(control), logged_steps, falls, large=large)
    if falls and verdict.leash:
        held_back = candidate(run, sampler, 0.0)
        bar = bar_of([play(held_back, stage=each, calm=True)[0] for each in ("judge", "ensemble")])
        if bar is not None and not play(control, calm=True)[1].rewards.sum(1).mean() > bar:
            verdict = dataclasses.replace(verdict, leash=0.0, reason=_MAY_STAY_UP)
    if verdict.leash or not large:
        return verdict
    cold = candidate(run, sampler, radius, warm_start=False)
    second = reconsider(verdict, play(cold), play(cold, calm=True))
    return dataclasses.replace(second, settings=cold.flat()) if second.leash else verdict


def _step_limit(run: Run, data: Dataset) -> int | None:
    """Returns the task's, or else the length at which most of the log's episodes are cut off."""
    if limit := run.task.step_limit():
        return limit
    last = np.flatnonzero(data.episode_ends())
    lengths = np.diff(last, prepend=-1)
    cut = lengths[~data.terminals[last]] == lengths.max()
    return int(lengths.max()) if cut.sum() > max(1, len(cut) / 2) else None


def bar_of(calm: Sequence[Imagined]) -> float | None:
    """The return to beat, from the base policy's episodes in each model's mean prediction.

    Noise trips up a policy that really stays up, and a steadier but slower one then seems a gain.
    So where it mostly lasts, only its longest episodes count. None if it falls in every model.
    """
    returns = []
    for played in (each for each in calm if np.mean(each.alive) >= STAYS_UP):
        lives = np.sum(played.alive, 1)
        returns.append(np.sum(played.rewards, 1)[lives >= np.median(lives)].mean())
    return float(max(returns) + MARGIN * abs(max(returns))) if returns else None


def _gain(base: Imagined, adapted: Imagined) -> tuple[float, float]:
    """With its standard error."""
    gains = np.asarray(adapted.rewards - base.rewards).sum(1)
    if not np.isfinite(gains).all():
        return np.nan, np.nan
    return float(gains.mean()), float(scipy.stats.sem(gains))


def decide(
    verdict: Verdict,
    base: Imagined,
    adapted: Imagined,
    logged_steps: float = 0,
    falls: bool = False,
    lowest_reward: float = 0,
    large: bool = False,
) -> Verdict:
    """From paired episodes in the judge.

    `logged_steps` is the log's count for each bad end. Unless the task `falls`, the only such end
    is to leave the log's range. A `large` log has the update alone to fall back on.
    """
    gain, gain_error = _gain(base, adapted)
    if not np.isfinite(gain):
        return dataclasses.replace(verdict, reason="episodes played in the judge blow up")
    disagreement, leash = worst_disagreement(adapted), 0.0
    before, after = (while_alive(x, x.disagreement, slice(_OPENING)) for x in (base, adapted))
    mild = max(MILD_DISAGREEMENT, SLIGHT_ERROR / (verdict.ensemble_error or np.inf))
    # From 0 or from the lowest reward, so that a constant in the rewards hides no gain.
    earned = min(abs(np.sum(base.rewards - x * base.alive, 1).mean()) for x in (0, lowest_reward))
    if gain <= FEWEST_ERRORS * gain_error:
        reason = "adapting brings no clear gain in the judge, a model that it did not plan with"
    elif disagreement > MOST_DISAGREEMENT:
        reason = _DISPUTED
    elif after > mild:
        reason = _THIN
    elif falls and before > mild and np.sum(adapted.alive) < LONGER_LIFE * np.sum(base.alive):
        reason = _THIN_AND_MODEST
    elif falls and before > mild and (verdict.ensemble_error or 0) > ROUGH_ERROR:
        reason = _THIN_AND_ROUGH
    elif np.sum(adapted.alive) < SHARE_OF_STEPS * logged_steps * np.sum(1 - adapted.alive[:, -1]):
        reason = "in the judge, the controller falls far sooner than the logged episodes did"
    elif gain < MARGIN * earned:
        reason = "the gain in the judge is too slight for the models to be sure of"
    elif falls and large and np.sum(adapted.alive) < WARM_LIFE * np.sum(base.alive):
        reason = _NOT_WORTH_IT
    else:
        leash = verdict.radius or 0.0
        reason = "it gains in the judge, a model that it did not plan with, where the models agree"
    return dataclasses.replace(
        verdict,
        leash=leash,
        reason=reason,
        gain=gain,
        gain_error=gain_error,
        disagreement=disagreement,
        opening=(before, after),
        straying=while_alive(adapted, adapted.distance),
    )


def reconsider(refusal: Verdict, rough: Pair, calm: Pair) -> Verdict:
    """From episodes of the update alone, once the warm start is refused.

    It stays near the base policy, so its gain is small. The noise of the `rough` worlds would hide
    that gain, and they need only show no harm.
    """
    (change, change_error), (gain, gain_error) = _gain(*rough), _gain(*calm)
    disagreement = worst_disagreement(rough[1])
    if not (
        gain > FEWEST_ERRORS * gain_error
        and change >= -FEWEST_ERRORS * change_error
        and disagreement <= MOST_DISAGREEMENT
    ):
        return refusal
    return dataclasses.replace(
        refusal,
        leash=refusal.radius or 0.0,
        reason="from the base policy's own weights, the update gains in the judge",
        refused=refusal.reason,
        gain=gain,
        gain_error=gain_error,
        disagreement=disagreement,
        opening=None,
        straying=while_alive(rough[1], rough[1].distance),
    )
