"""The command line: each module parses flags, calls itpo_jax and prints."""

import gc
from pathlib import Path

# `python experiments/train.py` puts this folder first on the path, where a command named like a
# module of the standard library would take its place.
__path__.append(str(Path(__file__).with_name("_shadowing")))

# Importing and tracing make many lasting objects, which the default setting keeps scanning.
gc.set_threshold(100_000)
