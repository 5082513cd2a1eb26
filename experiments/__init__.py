"""The command line: each module parses flags, calls itpo_jax and prints."""

import gc

# Importing and tracing make many lasting objects, which the default setting keeps scanning.
gc.set_threshold(100_000)
