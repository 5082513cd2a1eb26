"""Holds the controller's settings that the paper gives for each dataset."""

from typing import NamedTuple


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
# For the CPU presets. BUILD_NOTES.md says how they were chosen.
CPU_M = 8
_ETA_PER_UPDATE = 5e-10  # of the critic's training
_ETA_PER_UPDATE_WITH_FALLS = 1e-11
_FEWEST_UPDATES = 2_000


def paper_settings(task: str, preset: str, updates: int, can_fail: bool) -> PaperSettings:
    """Returns Algorithm 1's default settings for a run whose critic has had so many updates.

    Algorithm 1 imagines no failure, so where there can be one, only the critic avoids it.
    """
    published = PAPER_SETTINGS.get(task, UNLISTED_SETTINGS)
    if preset == "paper":
        return published
    rate = _ETA_PER_UPDATE_WITH_FALLS if can_fail else _ETA_PER_UPDATE
    eta = float(f"{rate * max(updates, _FEWEST_UPDATES):.2g}")
    return published._replace(eta=min(published.eta, eta), M=CPU_M)
