import numpy as np
import pytest

from itpo_jax.training.refine import candidates


def climb(means, start, episodes=8, noise=lambda: 0):
    returns, order = [[], [], []], []
    for _ in range(episodes):
        order.append(choice := candidates.next_choice(returns, start))
        returns[choice].append(means[choice] + noise())
    return order, candidates.best_choice(returns, start)


@pytest.mark.parametrize(
    ("means", "start", "order", "kept"),
    [
        ((50, 60, 70), 0, [0, 0, 1, 1, 2, 2, 2, 2], 2),
        ((50, 60, 10), 0, [0, 0, 1, 1, 2, 1, 1, 1], 1),  # a fall gets no second try
        ((50, 48, 90), 0, [0, 0, 1, 1, 0, 0, 0, 0], 0),  # no evidence, so no climb
        ((50, 60, 70), 2, [0, 0, 2, 2, 2, 2, 2, 2], 2),  # the safety check is evidence
        ((50, 60, 10), 2, [0, 0, 2, 1, 1, 1, 1, 1], 1),
        ((50, 20, 10), 2, [0, 0, 2, 1, 0, 0, 0, 0], 0),
        ((-50, -40, -30), 0, [0, 0, 1, 1, 2, 2, 2, 2], 2),
    ],
)
def test_it_climbs_on_evidence_and_comes_down_without(means, start, order, kept):
    assert climb(means, start) == (order, kept)


def test_noise_alone_seldom_keeps_a_choice_that_is_worse():
    noise = np.random.default_rng(0).normal
    kept = [climb((10, 8, 6), 0, noise=noise)[1] for _ in range(200)]
    assert np.count_nonzero(kept) <= 5
    assert np.mean([climb((10, 12, 15), 0, noise=noise)[1] == 2 for _ in range(200)]) > 0.9


def test_the_best_controller_of_any_round_is_kept_or_else_the_last_rounds_base_policy():
    base = [50, 52]
    played = [[base, [60, 62], [70, 72]], [base, [], [64, 66]], [base, [40], []]]
    assert candidates.best_of_all(played) == (0, 2)
    assert candidates.best_of_all(played[1:]) == (0, 2)
    assert candidates.best_of_all([played[2], played[2]]) == (1, 0)


def test_one_adapted_episode_is_too_little_and_repeated_failures_are_not():
    base = [4.6, 4.8]
    assert not candidates.is_enough([[base, [5.9], []]])
    assert candidates.is_enough([[base, [5.9, 5.0], []]])
    assert candidates.is_enough([[base, [1], []], [base, [2], []]])


def test_rounds_spend_exactly_the_episodes():
    assert candidates.rounds(20, 2) == [6, 7, 7]
    assert all(sum(candidates.rounds(n, k)) == n for n in range(30) for k in range(4))
