"""`python -m experiments.plot` is the same as `itpo plot`."""

import sys

from itpo_jax.commands.plot import main

if __name__ == "__main__":
    sys.exit(main())
