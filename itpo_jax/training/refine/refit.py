"""Makes a run on more rows, with the base policy of the run before it."""

import dataclasses
from collections.abc import Iterable

from itpo_jax.core.recipe import DatasetFacts
from itpo_jax.core.settings import Changes, flatten, override
from itpo_jax.data.dataset import Dataset
from itpo_jax.run.presets import settings_for
from itpo_jax.run.record import Lineage, Run
from itpo_jax.store.location import Location
from itpo_jax.training.options import learns_ends
from itpo_jax.training.reuse import copied


def _longer(run: Run, first_rows: int, rows: int) -> Changes:
    """Returns the longer training that the preset gives more rows.

    Steps that the user chose stay.
    """
    own = flatten(run.settings)
    # The models of a refined run have met some of its real rows, and seldom all.
    least, most, after = (
        flatten(
            settings_for(run.preset, DatasetFacts(task=run.task.name, rows=n), agent=run.agent_name)
        )
        for n in (first_rows, first_rows + (run.lineage.real_steps if run.lineage else 0), rows)
    )
    steps = (name for name in own if name.endswith(".steps") and name != f"{run.agent_name}.steps")
    return {x: after[x] for x in steps if int(least[x]) <= int(own[x]) <= int(most[x])}


def successor(
    run: Run, first_rows: int, data: Dataset, path: Location, lineage: Lineage, changes: Changes
) -> Run:
    """Returns the next run, and begins its folder with the base policy."""
    settings = override(run.settings, {**_longer(run, first_rows, len(data)), **changes})
    later = dataclasses.replace(
        run,
        settings=settings,
        origin=data.origin,
        fingerprint=data.fingerprint(),
        learns_ends=learns_ends(data),
    )
    return moved(later, path, lineage, filter(run.has, [run.agent_name]))


def moved(run: Run, path: Location, lineage: Lineage, stages: Iterable[str]) -> Run:
    """Returns the same run in another folder, with this lineage and copies of some stages."""
    return copied(dataclasses.replace(run, lineage=lineage), path, stages)
