"""Finds which of several hosts this is. They exchange no results, and never join one cluster."""

import json
import os
import subprocess
import sys
from collections.abc import Mapping
from typing import NamedTuple

import jax

from itpo_jax.core.errors import require

# Launchers' variables for a process's index, their count, and its index on its machine.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_LOCAL_RANK"),
    ("SLURM_PROCID", "SLURM_NTASKS", "SLURM_LOCALID"),
)
# A process that has joined a cluster dies with any other, and only the first caches its programs.
# So one that lives for a moment asks.
_ASK = """
import json, sys, jax
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_cpu_collectives_implementation", None)
jax.distributed.initialize(**json.loads(sys.argv[1]))
print(json.dumps([jax.process_index(), jax.process_count()]))
jax.distributed.shutdown()
"""


class Place(NamedTuple):
    worker: int = 0
    workers: int = 1


def find_place(environment: Mapping[str, str] = os.environ) -> Place:
    """Returns this host's place, from the launcher's variables or else from JAX's detection."""
    for index, count, local in _LAUNCHERS:
        if {index, count, local} <= environment.keys():
            visible = environment.get("CUDA_VISIBLE_DEVICES", ",")
            if "," in visible and int(environment[count]) > 1:
                # One GPU for each process, as jax.distributed would give it.
                for name in ("jax_cuda_visible_devices", "jax_rocm_visible_devices"):
                    jax.config.update(name, environment[local])
            return Place(int(environment[index]), int(environment[count]))
    return ask_cluster()


def ask_cluster(**options: object) -> Place:
    """Asks JAX for this host's place. `options` are those of `jax.distributed.initialize`."""
    command = [sys.executable, "-c", _ASK, json.dumps(options)]
    asked = subprocess.run(command, capture_output=True, text=True, check=False)
    last_line = asked.stderr.strip().rpartition("\n")[2]
    require(
        asked.returncode == 0,
        f"Could not find the other hosts ({last_line}). Give each its share with --shard=i/n.",
    )
    return Place(*json.loads(asked.stdout.splitlines()[-1]))
