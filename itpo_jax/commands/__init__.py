"""Each command parses flags, calls the library and prints. `itpo NAME` runs one."""

import gc

# Importing and tracing make many lasting objects, which the default setting keeps scanning.
gc.set_threshold(100_000)
