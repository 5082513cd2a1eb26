"""Measures speed and memory, as ratios within one run. Keep the machine otherwise idle.

itpo benchmark
itpo benchmark --parts=latency,episodes --out=mine.json

It first trains the few runs that it times. The same --out resumes after the last finished part.
"""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path

import jax
from absl.flags import FlagValues

from itpo_jax.commands._cli import Command
from itpo_jax.commands.benchmark import (
    costs,
    defaults,
    device,
    native,
    paper_sizes,
    processes,
    real_time,
    tables,
    updates,
)
from itpo_jax.commands.benchmark.record import Benchmark, Machine, Part
from itpo_jax.commands.benchmark.subjects import Bench
from itpo_jax.core.devices import cores, on_accelerator
from itpo_jax.core.errors import require, require_choice
from itpo_jax.store.versions import hardware, versions

PARTS: dict[str, Callable[[Bench], Part]] = {
    "step": paper_sizes.step,
    "memory": paper_sizes.memory,
    "latency": real_time.latency,
    "answer": real_time.answer,
    "anatomy": real_time.anatomy,
    "launch": processes.launch,
    "native": native.native,
    "versus": processes.versus,
    "episodes": defaults.episodes,
    "updates": updates.rebrac_updates,
    "start": defaults.start,
    "scaling": paper_sizes.scaling,
    "samplers": paper_sizes.samplers,
    "particles": defaults.particles,
    "planners": defaults.planners,
    "systems": defaults.systems,
    "costs": costs.costs,
    "seeds": device.seeds,
    "filling": device.filling,
}
_FOR_AN_ACCELERATOR = ("seeds", "filling")

COMMAND = Command(__doc__)
COMMAND.flag("parts", list, f"what to measure: {', '.join(PARTS)} (default: all that can run)")
COMMAND.flag("rounds", int, "timed rounds of each comparison", 5)
COMMAND.flag("d3rlpy", str, "the Python of an environment that has d3rlpy, to compare with it")
COMMAND.flag("torch", str, "the same for PyTorch, in which the paper's step is written too")
COMMAND.flag("other", str, "a checkout of another version of itpo-jax, to compare with it")
COMMAND.flag("run_dir", str, "the folder for the runs that are timed", "runs/benchmark")
COMMAND.flag("out", str, "the result JSON (default: benchmark.json in that folder)")
COMMAND.flag("quick", bool, "tiny sizes: checks the benchmark, and measures nothing", False)


def _machine() -> Machine:
    return {**hardware(), "cores": cores(), "device": jax.devices()[0].device_kind, **versions()}


def _benchmark(args: FlagValues) -> None:
    parts = args.parts or [
        name
        for name in PARTS
        if (name != "versus" or args.other)
        and (name not in _FOR_AN_ACCELERATOR or on_accelerator())
    ]
    for name in parts:
        require_choice("parts", name, PARTS)
    require(args.rounds >= 1, f"rounds must be at least 1; got {args.rounds}.")
    out = Path(args.out or Path(args.run_dir) / "benchmark.json")
    found = asked = Benchmark(machine=_machine(), rounds=args.rounds, quick=args.quick, parts={})
    if out.exists():
        found = Benchmark.read(out)
        require(
            dataclasses.replace(found, parts={}) == asked,
            f"{out} is from another machine, another commit or other flags. "
            "Delete it, or choose another --out.",
        )
    bench = Bench(Path(args.run_dir), args.rounds, args.quick, args.d3rlpy, args.torch, args.other)
    for name in parts:
        if name in found.parts:
            print(f"{name}: kept from {out}; delete that file to measure again", flush=True)
            continue
        print(f"{name}: measuring", flush=True)
        found.parts[name] = PARTS[name](bench)
        found.write(out)
    print("\n\n".join(["", *tables.render(found).values(), f"Result: {out}"]))


def main(argv: Sequence[str] | None = None) -> int:
    return COMMAND.run(_benchmark, argv)
