"""`python -m experiments.benchmark` is the same as `itpo benchmark`."""

import sys

from itpo_jax.commands.benchmark.command import main

if __name__ == "__main__":
    sys.exit(main())
