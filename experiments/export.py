"""`python -m experiments.export` is the same as `itpo export`."""

import sys

from itpo_jax.commands.export import main

if __name__ == "__main__":
    sys.exit(main())
