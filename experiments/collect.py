"""`python -m experiments.collect` is the same as `itpo collect`."""

import sys

from itpo_jax.commands.collect import main

if __name__ == "__main__":
    sys.exit(main())
