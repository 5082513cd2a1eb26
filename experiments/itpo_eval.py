"""`python -m experiments.itpo_eval` is the same as `itpo eval`."""

import sys

from itpo_jax.commands.itpo_eval import main

if __name__ == "__main__":
    sys.exit(main())
