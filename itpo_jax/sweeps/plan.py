"""Who runs which trials. Every worker works out the same plan, so none has to ask another."""

import dataclasses
from pathlib import Path

import jax

from itpo_jax.config.presets import default_preset
from itpo_jax.core.grouping import chunks, grouped
from itpo_jax.store import remote
from itpo_jax.sweeps.trials import Grid, Trial, trials_of

_MOST_ON_AN_ACCELERATOR = 4


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sweep:
    grids: list[Grid]
    out: str  # a folder or a URL, for results/ and failed/
    runs: str  # the same, for the trained runs
    together: int | None = None  # trials or training seeds in one program
    log: tuple[str, ...] = ()

    def path(self, folder: str, trial: Trial) -> Path:
        """Of a trial's file in `results` or `failed`."""
        return remote.locate(self.out) / folder / trial.file_name

    def width(self, most_per_device: int = _MOST_ON_AN_ACCELERATOR) -> int:
        """A CPU gains nothing from a batch of models, and would wait for its longest episode."""
        each = min(max(most_per_device, 1), _MOST_ON_AN_ACCELERATOR)
        on_cpu = jax.default_backend() == "cpu"
        return self.together or jax.local_device_count() * (1 if on_cpu else each)


def shares(sweep: Sweep) -> list[list[Trial]]:
    """Sets of trials that need nothing from each other: one dataset's, for a batch of seeds.

    Tuning ties a dataset's seeds together, so they then stay in one share.
    """
    found = []
    everything = trials_of(sweep.grids, default_preset())
    for trials in grouped(everything, lambda trial: trial.data_name).values():
        seeds = sorted({trial.seed for trial in trials})
        size = len(seeds) if any(trial.tuning for trial in trials) else sweep.width()
        found += [[t for t in trials if t.seed in some] for some in chunks(seeds, size)]
    return found
