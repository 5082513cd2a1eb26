"""Adds a user's agent, sampler, planner or reader to its table."""

from typing import Any

from itpo_jax.agents import AGENTS
from itpo_jax.agents.parts import AgentSpec
from itpo_jax.core.errors import ItpoError
from itpo_jax.core.tables import Table
from itpo_jax.data.readers import READERS
from itpo_jax.data.readers.added import Reader
from itpo_jax.planning import PLANNERS
from itpo_jax.planning.planner import PlannerSpec
from itpo_jax.world import SAMPLERS
from itpo_jax.world.sampler import SamplerSpec


def register(
    name: str, spec: AgentSpec[Any] | SamplerSpec[Any] | PlannerSpec[Any] | Reader
) -> None:
    """Adds an agent, a sampler, a planner or a reader under this name, for this process.

    An installed package's entry point does the same for every process, such as a sweep's workers.
    """
    tables: list[Table[Any]] = [AGENTS, SAMPLERS, PLANNERS, READERS]
    for table in tables:
        if isinstance(spec, table.entry):
            return table.add(name, spec)
    kinds = ", ".join(table.entry.__name__ for table in tables)
    raise ItpoError(f"register takes a name and one of {kinds}; got {spec!r:.100}.")
