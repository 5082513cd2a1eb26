"""This is the pure core of imagined rollouts and planners. It knows only callables and pytrees."""

from typing import Any

from itpo_jax.core.tables import Derived, Table
from itpo_jax.planning import diffuser, dmpc, dt, grad_mpc, itpo, mbop, mppi, shooting, tdmpc2, tt
from itpo_jax.planning.planner import PlannerSpec

_OURS: dict[str, PlannerSpec[Any]] = {
    "itpo": itpo.SPEC,
    "grad_mpc": grad_mpc.SPEC,
    "mppi": mppi.SPEC,
    "shooting": shooting.SPEC,
    "mbop": mbop.SPEC,
    "dmpc": dmpc.SPEC,
    "tdmpc2": tdmpc2.SPEC,
    "dt": dt.SPEC,
    "tt": tt.SPEC,
    "diffuser": diffuser.SPEC,
}
PLANNERS = Table("planner", PlannerSpec, _OURS)
LEARNED = Derived(lambda: {name: spec.learns for name, spec in PLANNERS.items() if spec.learns})
