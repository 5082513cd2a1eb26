"""`python -m experiments.retarget` is the same as `itpo retarget`."""

import sys

from itpo_jax.commands.retarget import main

if __name__ == "__main__":
    sys.exit(main())
