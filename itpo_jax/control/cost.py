"""Estimates the matmul FLOPs of training and of control from the settings, before any is spent."""

from collections.abc import Iterable

from itpo_jax.agents.dt import DtConfig
from itpo_jax.control.settings import ControlSettings
from itpo_jax.planning.diffuser import DiffuserConfig
from itpo_jax.planning.tt import TtConfig
from itpo_jax.run.settings import Settings
from itpo_jax.world.sampler import is_residual

# Sustained FLOP/s. The first is an assumption, and the second is about what our benchmark reaches.
ACCELERATOR_RATE, CORE_RATE = 50e12, 50e9
_EDGES = 34  # a network's inputs and outputs, at Walker2d's sizes
_TOKENS = 25  # of one transition, at those sizes too
_UNET = 60  # Diffuser's FLOPs, over its plan's steps, 2^levels and its width squared
# Passes through a network for each row of an update, where they are not the three of a regression.
_PASSES = {
    **dict.fromkeys(("rebrac", "td3_bc"), 12.5),
    **dict.fromkeys(("iql", "fql", "mopo", "morel"), 18),
    **dict.fromkeys(("ensemble", "judge", "meanflow"), 6),
    **{"sac_rnd": 21, "cql": 200, "tdmpc2": 100, "value": 100, "diffuser": 4.5},
}


def _one_pass(settings: Settings, stage: str) -> int:
    config = settings.stages[stage]
    width, depth = getattr(config, "width", 256), getattr(config, "depth", 3)
    match config:
        case DtConfig():
            return 3 * config.context * _one_token(config)
        case TtConfig():
            return config.window * _TOKENS * _one_token(config)
        case DiffuserConfig():  # each level is half as long and twice as wide as the last
            return int(_UNET * config.horizon * 2**depth * (config.widening * width) ** 2)
    return 2 * width * ((depth - 1) * width + _EDGES)


def _one_token(config: DtConfig | TtConfig) -> int:
    return 24 * config.depth * config.width**2


def training_flops(settings: Settings, stages: Iterable[str]) -> float:
    def of(stage: str) -> float:
        config = settings.stages[stage]
        rows = config.steps * getattr(config, "batch_size", 256)
        return rows * _PASSES.get(stage, 3) * _one_pass(settings, stage)

    return sum(map(of, stages))


def action_flops(settings: Settings, agent: str, control: ControlSettings) -> float:
    """Counts two passes through each frozen network of a rollout, and three through the policy."""
    flat, sampler, H = control.flat(), control.choices.sampler, control.planning.H
    match settings.stages.get(control.choices.planner):
        case DtConfig():
            return _one_pass(settings, "dt")
        case TtConfig() as config:  # each step of a beam reads its context and writes a transition
            tokens = (int(flat["context"]) + 2) * _TOKENS
            return H * control.planning.M * tokens * _one_token(config)
        case DiffuserConfig() as config:  # the value's gradient costs about what denoising does
            passes = config.levels * (1 + int(flat["guide_steps"]))
            return control.planning.M * passes * _one_pass(settings, "diffuser")
    step = int(flat.get("K", 1)) * _one_pass(settings, sampler) + _one_pass(settings, "reward")
    if not control.choices.critic or is_residual(settings.stages[sampler]):
        step += 2 * _one_pass(settings, "ensemble")
    particle = 2 * H * step + (4 + 3 * (H + 1)) * _one_pass(settings, agent)
    return particle * (control.planning.M if H else 1) * int(flat.get("E", 1))
