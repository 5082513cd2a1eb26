"""Counts the matmul FLOPs of the sweeps in sweeps/paper. An estimate: nothing is run.

python -m experiments.measurements.estimate
"""

from pathlib import Path
from typing import Any

from itpo_jax.config.paper import PAPER_SETTINGS, UNLISTED_SETTINGS
from itpo_jax.sweeps.files import read_grids
from itpo_jax.sweeps.trials import Trial, trials_of

# Multiply-adds of one pass, with Walker2d's sizes: the 3×512 models, and the 3×256 actor or critic.
MODEL, AGENT = 2 * 512**2 + 34 * 512, 2 * 256**2 + 23 * 256
STEPS = 1000  # as if no episode ended early
# Passes per row, times the batch, times the updates. A backward pass for the weights counts two.
TRAINING = {
    "rebrac": 12.5 * AGENT * 1024 * 1e6,
    "sac_rnd": 21 * AGENT * 1024 * 3e6,
    "td3_bc": 12.5 * AGENT / 2 * 256 * 1e6,
    "iql": 15 * AGENT / 2 * 256 * 1e6,
    "world": (3 + 3) * MODEL * 2048 * 2e5,  # the reward model and one sampler
    "guard": 4 * 3 * 1.5 * AGENT * 1024 * 1e5,  # the two ensembles; the value is far less
}


def evaluation(trial: Trial) -> float:
    """A tuned trial is counted at the paper's published choice."""
    published = PAPER_SETTINGS.get(f"{trial.env}-v2", UNLISTED_SETTINGS)
    c: dict[str, Any] = {"K": 10, **published._asdict(), **trial.control}
    K = c["K"] if c["sampler"] == "diffusion" else 1
    particle = 2 * (c["H"] * (K + 1) * MODEL + 2 * AGENT) + 3 * (c["H"] + 1) * AGENT
    return float(2 * particle * (c["M"] if c["H"] else 1) * c["E"] * STEPS * trial.episodes)


if __name__ == "__main__":
    print("| File | Trials | Training | Tuning | Reporting |\n| --- | --- | --- | --- | --- |")
    for path in sorted((Path(__file__).parents[1] / "sweeps" / "paper").glob("*.toml")):
        if path.stem == "systems":  # whose networks are not these
            continue
        trials = trials_of(read_grids(path), "paper")
        agents = {trial.run_name: trial.agent for trial in trials}.values()
        flops = [
            sum(2 * (TRAINING[agent] + TRAINING["world"] + TRAINING["guard"]) for agent in agents)
        ]
        flops += [sum(evaluation(t) for t in trials if t.tuning == side) for side in (True, False)]
        print(
            f"| `{path.name}` | {len(trials):,} | {' | '.join(f'{x / 1e18:.1f}' for x in flops)} |"
        )
