"""`python -m experiments.accelerator` is the same as `itpo accelerator`."""

import sys

from itpo_jax.commands.accelerator.command import main

if __name__ == "__main__":
    sys.exit(main())
