"""`python -m experiments.demo` is the same as `itpo demo`."""

import sys

from itpo_jax.commands.demo import main

if __name__ == "__main__":
    sys.exit(main())
