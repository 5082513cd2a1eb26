"""`python -m experiments.refine` is the same as `itpo refine`."""

import sys

from itpo_jax.commands.refine import main

if __name__ == "__main__":
    sys.exit(main())
