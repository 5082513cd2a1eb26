"""Lists the small plants without importing their equations, which need JAX."""

import csv
from importlib import resources

FILE = resources.files("itpo_jax.envs").joinpath("plants", "references.csv")
_ROWS = list(csv.DictReader(FILE.read_text().splitlines()))

STEPS = {row["task"]: int(row["steps"]) for row in _ROWS}
# These are the mean returns of uniform actions, and of the best known controller.
REFERENCE_RETURNS = {row["task"]: (float(row["random"]), float(row["best"])) for row in _ROWS}
