"""Times the controller exported as C against the same one in JAX."""

import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from itpo_jax.commands.benchmark.processes import launch_exported
from itpo_jax.commands.benchmark.real_time import needed_flops, paced, percentiles, small_matmuls
from itpo_jax.commands.benchmark.subjects import Bench
from itpo_jax.commands.benchmark.timing import interleave, per_call, spread
from itpo_jax.control.controller import load_controller
from itpo_jax.control.exporting import export
from itpo_jax.control.model import WithValue
from itpo_jax.native.loading import FAST, Compiled, compile_c
from itpo_jax.planning.itpo import ItpoSettings
from itpo_jax.planning.trust_region import MAX_RADIUS

_PERIOD, _STEPS, _CALLS = 8.0, 500, 200  # Hopper's period, in ms
_MAIN = """
#include "whole.h"
static itpo_state state;
int main(void) {
  float observation[ITPO_OBSERVATION_SIZE] = {1.25f}, action[ITPO_ACTION_SIZE];
  itpo_reset(&state, 0);
  return itpo_act(&state, observation, action);
}
"""


class _Answering(Compiled):
    """Its `act` is the answer alone, and `update` follows off the clock."""

    def act(self, observation: Any, by: str = "itpo_answer") -> np.ndarray:
        return super().act(observation, by)


def native(bench: Bench) -> dict[str, Any]:
    """Times each `act` in a paced loop, the step with warm caches, and a launch."""
    run, flags = bench.small_run("hopper"), ("-O0",) if bench.quick else FAST
    usual: dict[str, Any] = {"leash": MAX_RADIUS}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        source = export(run.path, folder / "whole.c", **usual)
        whole = Compiled(source, flags)
        first = _Answering(export(run.path, folder / "first.c", act_first=True, **usual), flags)
        controllers: dict[str, Any] = {"jax": load_controller(run.path, **usual), "c": whole}
        controllers["answer"] = first
        taken: dict[str, list[np.ndarray]] = {name: [] for name in controllers}
        for _ in range(bench.rounds):
            for name, each in controllers.items():
                after = (lambda: first.call("update")) if each is first else (lambda: None)
                taken[name].append(paced(run, each, _PERIOD, bench.scaled(_STEPS), after))
        calls, default = bench.scaled(_CALLS), ItpoSettings()
        flops = needed_flops(WithValue.load(run, "meanflow"), default.H, default.M)
        products = interleave({"bare": small_matmuls(1, 128, 4, calls * flops)}, bench.rounds)
        warm = {
            x: spread((paced(run, controllers[x], 0, calls) / 1000).tolist()) for x in ("jax", "c")
        }
        warm["products"] = per_call(products["bare"], calls)
        (folder / "main.c").write_text(_MAIN)
        compile_c(*flags, folder / "main.c", source, "-o", program := folder / "main")
        starts = []
        for _ in range(bench.rounds):
            clock = time.perf_counter()
            subprocess.run([program], check=True)
            starts.append(time.perf_counter() - clock)
        return {
            "paced": {name: percentiles(np.array(ms), _PERIOD) for name, ms in taken.items()},
            "warm": warm,
            "start": {"c": spread(starts), "jax": launch_exported(bench, folder)},
            "bytes": {"state": whole.state_bytes, "program": program.stat().st_size},
        }
