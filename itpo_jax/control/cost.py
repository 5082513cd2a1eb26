"""Estimates the matmul FLOPs of training and of control from the settings, before any is spent."""

from collections.abc import Iterable

from itpo_jax.control.settings import ControlSettings
from itpo_jax.run.settings import Settings
from itpo_jax.world.sampler import is_residual

# Sustained FLOP/s. The first is an assumption, and the second is about what our benchmark reaches.
ACCELERATOR_RATE, CORE_RATE = 50e12, 50e9
_EDGES = 34  # a network's inputs and outputs, at Walker2d's sizes
# Passes through a network for each row of an update, where they are not the three of a regression.
_PASSES = {
    **dict.fromkeys(("rebrac", "td3_bc"), 12.5),
    **dict.fromkeys(("iql", "fql", "mopo", "morel"), 18),
    **dict.fromkeys(("ensemble", "judge", "meanflow"), 6),
    **{"sac_rnd": 21, "cql": 200, "tdmpc2": 100, "value": 100},
}


def _one_pass(settings: Settings, stage: str) -> int:
    config = settings.stages[stage]
    width, depth = getattr(config, "width", 256), getattr(config, "depth", 3)
    return 2 * width * ((depth - 1) * width + _EDGES)


def training_flops(settings: Settings, stages: Iterable[str]) -> float:
    def of(stage: str) -> float:
        config = settings.stages[stage]
        rows = config.steps * getattr(config, "batch_size", 256)
        return rows * _PASSES.get(stage, 3) * _one_pass(settings, stage)

    return sum(map(of, stages))


def action_flops(settings: Settings, agent: str, control: ControlSettings) -> float:
    """Counts two passes through each frozen network of a rollout, and three through the policy."""
    flat, sampler, H = control.flat(), control.choices.sampler, control.planning.H
    step = int(flat.get("K", 1)) * _one_pass(settings, sampler) + _one_pass(settings, "reward")
    if not control.choices.critic or is_residual(settings.stages[sampler]):
        step += 2 * _one_pass(settings, "ensemble")
    particle = 2 * H * step + (4 + 3 * (H + 1)) * _one_pass(settings, agent)
    return particle * (control.planning.M if H else 1) * int(flat.get("E", 1))
