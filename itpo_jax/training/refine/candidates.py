"""Chooses the candidate for the next real episode, and the one to keep. Candidate 0 is the base."""

from collections.abc import Sequence

import numpy as np

SHARES = (0.0, 0.5, 1.0)  # of the value's radius: each candidate's trust region
TRIES = 2  # episodes before a candidate is assessed
_CAUTION = 0.5  # standard errors by which a choice must beat the base policy, to be kept
_FALL = 3.0  # the base policy's deviations below its mean, for a choice to get no second try

Returns = Sequence[Sequence[float]]  # of each choice's episodes


def _spread(returns: Returns) -> float:
    """Returns one episode's standard deviation, pooled over the candidates.

    A few episodes that are alike by chance must not pass for certainty.
    """
    played = [np.asarray(each) for each in returns if len(each)]
    squares = sum(np.square(each - each.mean()).sum() for each in played)
    pooled = np.sqrt(squares / max(sum(len(each) - 1 for each in played), 1))
    return float(max(pooled, 0.02 * abs(played[0].mean())))


def _lead(returns: Returns, choice: int, errors: float) -> float:
    """Returns a candidate's lead over the base policy, moved by so many standard errors."""
    if not choice:
        return 0.0
    own, base = returns[choice], returns[0]
    error = _spread(returns) * np.sqrt(1 / len(own) + 1 / len(base))
    return float(np.mean(own) - np.mean(base) + errors * error)


def next_choice(returns: Returns, start: int) -> int:
    """Returns the candidate that plays next.

    `start` is the one that earlier evidence allows: the safety check's, or the last round's. A
    bolder one is tried only once the one before it has done as well as the base policy. Of those
    tried, the one with the highest optimistic estimate plays.
    """
    if len(returns[0]) < TRIES:
        return 0
    floor = np.mean(returns[0]) - _FALL * _spread(returns[:1])
    choice = max(start, 1)
    while 0 < choice < len(returns):
        own = returns[choice]
        if len(own) < TRIES and (not own or own[0] >= floor):
            return choice
        step = 1 if _lead(returns, choice, 0) >= 0 else -1
        if (choice - max(start, 1)) * step < 0:
            break
        choice += step
    tried = [choice for choice, own in enumerate(returns) if own]
    return max(tried, key=lambda choice: _lead(returns, choice, _CAUTION))


def best_choice(returns: Returns, start: int) -> int:
    """Returns the candidate to keep, which is `start` if there is no evidence."""
    tried = [choice for choice, own in enumerate(returns) if own]
    if not returns[0] or len(tried) == 1:
        return start
    return max(tried, key=lambda choice: _lead(returns, choice, -_CAUTION))


def best_of_all(played: Sequence[Returns]) -> tuple[int, int]:
    """Returns the round and the candidate to keep. A refit can do harm, so every round counts.

    The last round holds all the base policy's returns, and stands if nothing beats those.
    """
    choices = [(index, choice) for index, own in enumerate(played) for choice in range(1, len(own))]
    returns = [played[index][choice] for index, choice in choices]
    # A single episode can choose among controllers, and cannot show that adapting pays.
    pays = best_choice([played[-1][0], *(own if len(own) >= TRIES else [] for own in returns)], 0)
    best = pays and best_choice([played[-1][0], *returns], 0)
    return choices[best - 1] if best else (len(played) - 1, 0)


def is_enough(played: Sequence[Returns]) -> bool:
    """Returns whether the episodes may overturn the safety check.

    That takes a candidate that has had its tries, or as many single episodes that all fell short.
    """
    base, tried = played[-1][0], [own for returns in played for own in returns[1:] if own]
    if len(base) < TRIES:
        return False
    fell_short = len(tried) >= TRIES and all(max(own) < np.mean(base) for own in tried)
    return fell_short or any(len(own) >= TRIES for own in tried)


def rounds(episodes: int, refits: int) -> list[int]:
    """Returns the number of episodes before each refit, and after the last."""
    return [(episodes + index) // (refits + 1) for index in range(refits + 1)]


def default_refits(episodes: int) -> int:
    return 1 if episodes < 12 else 2
