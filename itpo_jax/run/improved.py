"""Reads the fine-tuned weights of a user's own policy out of a run."""

import dataclasses

import jax

from itpo_jax.agents.own import Policy
from itpo_jax.core.errors import ItpoError
from itpo_jax.core.types import Name
from itpo_jax.planning.context import Conditioned
from itpo_jax.run import pid
from itpo_jax.run.record import open_run
from itpo_jax.run.weights import value_state


def improved_policy(run_dir: Name, policy: Policy | pid.PID | None = None) -> Policy | pid.PID:
    """Returns the run's `PID` with its improved gains, or its `Policy` with its improved weights.

    They were improved within the widest trust region, which they do not carry with them. So the
    run's safety check covers them only as part of its controller.

    Args:
      run_dir: a run that was trained for a policy of your own, with no goals.
      policy: that `Policy`. A `PID` or an actor's file is stored in the run.
    """
    run = open_run(run_dir, policy)
    if run.policy is None or run.goals.size:
        raise ItpoError(
            f"The run {run_dir} is not for a policy of your own, or has goals, which that cannot "
            "read. To use its fine-tuned policy alone, export it with --policy_only."
        )
    tuned = jax.device_get(value_state(run).weights.policy)
    weights = tuned.own if isinstance(tuned, Conditioned) else tuned
    if run.policy.loops:
        return pid.PID.of(pid.with_gains(run.policy.loops, weights))
    return dataclasses.replace(run.own_policy, params=weights)
