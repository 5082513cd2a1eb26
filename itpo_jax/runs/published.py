"""Per-dataset settings, each with its source."""

from typing import Any, NamedTuple

from itpo_jax.envs.tasks import Task

# (β_actor, β_critic) from ReBRAC's released code (Tarasov et al., arXiv:2305.09836).
REBRAC_PENALTIES = {
    "halfcheetah-random-v2": (0.001, 0.1),
    "halfcheetah-medium-v2": (0.001, 0.01),
    "halfcheetah-expert-v2": (0.01, 0.01),
    "halfcheetah-medium-expert-v2": (0.01, 0.1),
    "halfcheetah-medium-replay-v2": (0.01, 0.001),
    "halfcheetah-full-replay-v2": (0.001, 0.1),
    "hopper-random-v2": (0.001, 0.01),
    "hopper-medium-v2": (0.01, 0.01),
    "hopper-expert-v2": (0.1, 0.1),
    "hopper-medium-expert-v2": (0.1, 0.01),
    "hopper-medium-replay-v2": (0.05, 0.5),
    "hopper-full-replay-v2": (0.01, 0.01),
    "walker2d-random-v2": (0.01, 0.0),
    "walker2d-medium-v2": (0.05, 0.1),
    "walker2d-expert-v2": (0.01, 0.5),
    "walker2d-medium-expert-v2": (0.01, 0.01),
    "walker2d-medium-replay-v2": (0.05, 0.01),
    "walker2d-full-replay-v2": (0.01, 0.01),
    "antmaze-umaze-v2": (0.003, 0.002),
    "antmaze-umaze-diverse-v2": (0.003, 0.001),
    "antmaze-medium-play-v2": (0.001, 0.0005),
    "antmaze-medium-diverse-v2": (0.001, 0.0),
    "antmaze-large-play-v2": (0.002, 0.001),
    "antmaze-large-diverse-v2": (0.002, 0.002),
}


# SAC-RND's β (AntMaze: the actor's, then the critics'). These are our own defaults: each lies on
# its authors' released search grid, but we could not check it against their paper.
_KINDS = ("random", "medium", "expert", "medium-expert", "medium-replay", "full-replay")
SAC_RND_PENALTIES = {
    f"{body}-{kind}-v2": (beta, beta)
    for body, betas in {
        "halfcheetah": (0.1, 0.3, 6, 0.1, 0.1, 3),
        "hopper": (5, 25, 20, 15, 8, 3),
        "walker2d": (1, 8, 4, 25, 8, 3),
    }.items()
    for kind, beta in zip(_KINDS, betas, strict=True)
} | {
    "antmaze-umaze-v2": (1.0, 0.1),
    "antmaze-umaze-diverse-v2": (1.0, 0.1),
    "antmaze-medium-play-v2": (0.5, 0.001),
    "antmaze-medium-diverse-v2": (1.0, 0.01),
    "antmaze-large-play-v2": (1.0, 0.01),
    "antmaze-large-diverse-v2": (0.5, 0.01),
}

# On AntMaze: ReBRAC's and SAC-RND's released settings, and CORL's for the other three.
_SPARSE = {"discount": 0.999, "reward_scale": 100.0, "batch_size": 256, "actor_learning_rate": 3e-4}
_ANTMAZE: dict[str, dict[str, Any]] = {
    "rebrac": _SPARSE | {"critic_learning_rate": 5e-5},
    "sac_rnd": _SPARSE | {"critic_learning_rate": 3e-4, "steps": 4_001_000},
    "td3_bc": {"reward_shift": -1.0},
    "iql": {"reward_shift": -1.0, "expectile": 0.9, "beta": 10.0},
    "cql": {
        **{"reward_scale": 10.0, "reward_shift": -5.0, "standardize": False},
        **{"actor_learning_rate": 1e-4, "critic_depth": 5, "backup_samples": 10},
        **{"penalty": 5.0, "lagrange": True, "gap_floor": -200.0},
    },
    "own": {"discount": 0.999},
}


def agent_settings(agent: str, task: Task, return_range: float) -> dict[str, Any]:
    """Where this task departs from the agent's defaults, by the settings' last names."""
    found = dict(_ANTMAZE[agent]) if task.body == "antmaze" else {}
    penalties = {"rebrac": REBRAC_PENALTIES, "sac_rnd": SAC_RND_PENALTIES}.get(agent, {})
    if task.name in penalties:
        found["actor_penalty"], found["critic_penalty"] = penalties[task.name]
    ranged = {"reward_scale": 1000 / return_range if return_range else 1.0}
    steady = ranged | {"deterministic": True, "polyak": 0.001}
    special: dict[tuple[str, str], dict[str, Any]] = {
        ("iql", "hopper-medium-v2"): steady,
        ("iql", "hopper-medium-replay-v2"): steady,
        ("iql", "hopper-medium-expert-v2"): {"expectile": 0.5, "beta": 6.0},
        ("cql", "hopper-medium-v2"): ranged,
    }
    return found | special.get((agent, task.name), {})


class PaperSettings(NamedTuple):
    H: int
    E: int
    eta: float
    M: int


# Deb, Wright and Banerjee (arXiv:2603.22430), "Hyperparameters for DiffMPC across D4RL datasets".
PAPER_SETTINGS = {
    "halfcheetah-medium-v2": PaperSettings(5, 1, 5e-4, 8192),
    "halfcheetah-expert-v2": PaperSettings(2, 1, 5e-6, 4096),
    "halfcheetah-medium-expert-v2": PaperSettings(5, 1, 5e-5, 8192),
    "halfcheetah-medium-replay-v2": PaperSettings(5, 1, 5e-4, 8192),
    "halfcheetah-full-replay-v2": PaperSettings(5, 1, 5e-4, 4096),
    "hopper-medium-v2": PaperSettings(2, 1, 5e-5, 8192),
    "hopper-expert-v2": PaperSettings(1, 1, 5e-8, 8192),
    "hopper-medium-expert-v2": PaperSettings(2, 1, 1e-6, 8192),
    "hopper-medium-replay-v2": PaperSettings(5, 1, 1e-4, 4096),
    "hopper-full-replay-v2": PaperSettings(5, 1, 1e-4, 4096),
    "walker2d-medium-v2": PaperSettings(5, 1, 5e-5, 4096),
    "walker2d-expert-v2": PaperSettings(5, 1, 5e-5, 8192),
    "walker2d-medium-expert-v2": PaperSettings(10, 1, 5e-5, 8192),
    "walker2d-medium-replay-v2": PaperSettings(5, 1, 5e-5, 8192),
    "walker2d-full-replay-v2": PaperSettings(5, 1, 5e-5, 8192),
}
# Our own choice, for AntMaze and every other task that the table leaves out.
UNLISTED_SETTINGS = PaperSettings(5, 1, 5e-6, 4096)
