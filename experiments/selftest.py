"""`python -m experiments.selftest` is the same as `itpo selftest`."""

import sys

from itpo_jax.commands.selftest import main

if __name__ == "__main__":
    sys.exit(main())
