"""This is the pure core of imagined rollouts and planners. It knows only callables and pytrees."""

from typing import Any

from itpo_jax.planning import dmpc, grad_mpc, itpo, mbop, mppi, shooting, tdmpc2
from itpo_jax.planning.planner import PlannerSpec

PLANNERS: dict[str, PlannerSpec[Any]] = {
    "itpo": itpo.SPEC,
    "grad_mpc": grad_mpc.SPEC,
    "mppi": mppi.SPEC,
    "shooting": shooting.SPEC,
    "mbop": mbop.SPEC,
    "dmpc": dmpc.SPEC,
    "tdmpc2": tdmpc2.SPEC,
}
LEARNED = {name: spec.learns for name, spec in PLANNERS.items() if spec.learns}
