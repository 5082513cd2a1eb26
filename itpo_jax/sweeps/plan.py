"""Decides who runs which trials. Every worker works out the same plan, so none asks another."""

import dataclasses
from pathlib import Path

import jax

from itpo_jax.core.devices import on_accelerator
from itpo_jax.core.grouping import chunks, grouped
from itpo_jax.run.presets import default_preset
from itpo_jax.store.location import Location
from itpo_jax.sweeps import cost
from itpo_jax.sweeps.trials import Grid, Trial, trials_of

_MOST_ON_AN_ACCELERATOR = 16
_EVEN = 1.1  # the largest load over the mean


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sweep:
    grids: list[Grid]
    out: str  # a folder or a URL, for results/ and failed/
    runs: str  # the same, for the trained runs
    together: int | None = None  # trials or training seeds in one program
    log: tuple[str, ...] = ()

    def path(self, folder: str, trial: Trial) -> Path:
        """Returns the path of a trial's file in `results` or `failed`."""
        return Location.of(self.out) / folder / trial.file_name

    def width(self, most_per_device: int = _MOST_ON_AN_ACCELERATOR) -> int:
        """Returns how many runs to batch.

        A CPU gains nothing from that, and would wait for the longest.
        """
        each = min(max(most_per_device, 1), _MOST_ON_AN_ACCELERATOR)
        return self.together or jax.local_device_count() * (each if on_accelerator() else 1)


def shares(trials: list[Trial], seeds_at_once: int) -> list[list[Trial]]:
    """Returns independent sets of trials, each of one dataset and a batch of seeds.

    Tuning ties a dataset's seeds together, so they then stay in one share.
    """
    found = []
    for own in grouped(trials, lambda trial: trial.data_name).values():
        seeds = sorted({trial.seed for trial in own})
        size = len(seeds) if any(trial.tuning for trial in own) else seeds_at_once
        found += [[t for t in own if t.seed in some] for some in chunks(seeds, size)]
    return found


def deal(sweep: Sweep, workers: int) -> list[list[list[Trial]]]:
    """Returns each worker's shares. The costliest share goes first, to the least loaded worker.

    Batches of seeds are halved until the loads are even, or hold one seed each.
    """
    trials, size = trials_of(sweep.grids, default_preset()), sweep.width()
    if workers == 1:
        return [shares(trials, size)]
    while True:
        hands: list[list[list[Trial]]] = [[] for _ in range(workers)]
        loads = [0.0] * workers
        priced = [(cost.flops(share), share) for share in shares(trials, size)]
        for price, share in sorted(priced, key=lambda pair: -pair[0]):
            idlest = loads.index(min(loads))
            hands[idlest].append(share)
            loads[idlest] += price
        if size == 1 or max(loads) <= _EVEN * sum(loads) / workers:
            return hands
        size = (size + 1) // 2
