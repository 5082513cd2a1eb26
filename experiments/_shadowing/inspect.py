"""`python -m experiments.inspect` is the same as `itpo inspect`."""

import sys

from itpo_jax.commands.inspect import main

if __name__ == "__main__":
    sys.exit(main())
