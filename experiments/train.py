"""`python -m experiments.train` is the same as `itpo train`."""

import sys

from itpo_jax.commands.train import main

if __name__ == "__main__":
    sys.exit(main())
