"""The guard's verdict, in a world simple enough to know the right one."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import itpo_jax
from itpo_jax.evaluation.verdict import SHORT_LEASH, assess
from itpo_jax.planning.guard import NO_LEASH
from itpo_jax.planning.itpo import unadapted

ROWS = 2000
HELD = np.arange(ROWS) // 10 % 10 == 0


def step(s, a):
    return 0.5 * s + a


def judge(*, width=2.0, miss=0.01, unseen_miss=0.01, critic_sign=1, can_end=False, **options):
    """The reward is the state, the trained action is 0, and the logged states span ±`width`."""
    rng = np.random.default_rng(0)
    s, a = rng.uniform(-width, width, (ROWS, 1)), rng.uniform(-1, 1, (ROWS, 1))
    error = np.where(HELD, unseen_miss, miss)[:, None] * rng.choice([-1, 1], (ROWS, 1))
    rows = {"obs": s, "actions": a, "rewards": s, "next_obs": step(s, a) + error, "dones": 0 * s}
    data = itpo_jax.load_dataset(rows, action_bounds=(-1, 1))
    model = itpo_jax.Model(
        policy=lambda w, s: 0.8 * jnp.tanh(w)[None],
        dynamics=lambda s, a, noise: step(s, a) + 0.01 * noise,
        reward=lambda s, a: s[0],
        value=lambda s, a: critic_sign * a[0],
        noise_shape=(1,),
        survival=(lambda *_: 1.0) if can_end else None,
    )

    def build(weight, leash):
        guard = itpo_jax.Guard(leash=leash)
        adapting = itpo_jax.itpo(model, weight, optax.sgd(0.1), H=0, guard=guard)
        return model, adapting if leash else unadapted(model, weight)

    return assess(build, jnp.zeros(()), data, HELD, seed=0, **options)


def test_a_sound_model_and_critic_adapt_freely():
    verdict = judge()
    assert verdict.leash == NO_LEASH
    assert verdict.overfit == pytest.approx(1, abs=0.01)
    assert verdict.gain == pytest.approx(
        500 * 1.6, rel=0.08
    )  # the state settles at 0.8 / (1 - 0.5)
    assert "adapts freely" in verdict.describe()


@pytest.mark.parametrize(
    ("world", "leash", "reason"),
    [
        ({"miss": 1.0, "unseen_miss": 1.0}, 0, "too poorly"),
        ({"critic_sign": -1}, 0, "no clear gain"),
        ({"width": 0.5}, 0, "far from the logged states"),
        ({"unseen_miss": 0.02, "can_end": True}, 0, "one wrong action"),
        ({"unseen_miss": 0.02}, SHORT_LEASH, "overfits"),
        ({"longest": SHORT_LEASH}, SHORT_LEASH, "other than ReBRAC"),
    ],
)
def test_each_check_holds_the_update_back_for_its_own_reason(world, leash, reason):
    verdict = judge(**world)
    assert verdict.leash == leash
    assert reason in verdict.reason
