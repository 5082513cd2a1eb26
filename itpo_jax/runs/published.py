"""Per-dataset settings, as their authors published them."""

from typing import NamedTuple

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
