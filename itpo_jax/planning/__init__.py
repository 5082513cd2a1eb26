"""The pure core: imagined rollouts and the planners. It knows only callables and pytrees."""

from typing import Any

from itpo_jax.planning import grad_mpc, itpo, mppi, shooting
from itpo_jax.planning.planner import PlannerSpec

PLANNERS: dict[str, PlannerSpec[Any]] = {
    "itpo": itpo.SPEC,
    "grad_mpc": grad_mpc.SPEC,
    "mppi": mppi.SPEC,
    "shooting": shooting.SPEC,
}
