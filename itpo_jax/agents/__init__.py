"""Holds the agents, which train a base policy and its critic."""

from typing import Any

from itpo_jax.agents import bc, cql, dt, fql, iql, mopo, morel, rebrac, sac_rnd, td3_bc, tdmpc2
from itpo_jax.agents.parts import AgentSpec
from itpo_jax.core.tables import Table

_OURS: dict[str, AgentSpec[Any]] = {
    "rebrac": rebrac.SPEC,
    "sac_rnd": sac_rnd.SPEC,
    "td3_bc": td3_bc.SPEC,
    "iql": iql.SPEC,
    "cql": cql.SPEC,
    "bc": bc.SPEC,
    "fql": fql.SPEC,
    "mopo": mopo.SPEC,
    "morel": morel.SPEC,
    "tdmpc2": tdmpc2.SPEC,
    "dt": dt.SPEC,
}
AGENTS = Table("agent", AgentSpec, _OURS)
