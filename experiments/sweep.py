"""`python -m experiments.sweep` is the same as `itpo sweep`."""

import sys

from itpo_jax.commands.sweep import main

if __name__ == "__main__":
    sys.exit(main())
