"""Holds the agents, which train a base policy and its critic."""

from typing import Any

from itpo_jax.agents import bc, cql, fql, iql, mopo, morel, rebrac, sac_rnd, td3_bc, tdmpc2
from itpo_jax.agents.parts import AgentSpec

AGENTS: dict[str, AgentSpec[Any]] = {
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
}
