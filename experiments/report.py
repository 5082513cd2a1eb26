"""`python -m experiments.report` is the same as `itpo report`."""

import sys

from itpo_jax.commands.report import main

if __name__ == "__main__":
    sys.exit(main())
