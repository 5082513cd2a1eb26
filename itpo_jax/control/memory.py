"""Decides how much a controller imagines at once, from its sizes and the device's memory."""

import jax

from itpo_jax.control.settings import ControlSettings
from itpo_jax.core.devices import device_memory
from itpo_jax.run.record import Run
from itpo_jax.world.sampler import is_residual

_CPU_CHUNK = 256  # large enough for full-rate matmuls, and small enough for the cache
_CPU_PARTICLES = 1024  # over all episodes; more at once are no faster
_MOST_EPISODES = 10  # on one device
_COPIES = 3  # of each kept activation: the compiler's own buffers take the rest


def particle_bytes(run: Run, control: ControlSettings) -> int:
    """Returns an estimate of the bytes that the backward pass keeps for one imagined rollout."""

    def units(stage: str) -> int:
        config = run.settings.stages[stage]
        return int(getattr(config, "width", 256) * getattr(config, "depth", 3))

    passes, agent = int(control.flat().get("K", 1)), units(run.agent_name)
    step = passes * units(control.choices.sampler) + units("reward") + 3 * agent
    if not control.choices.critic or is_residual(run.settings.stages[control.choices.sampler]):
        step += 2 * units("ensemble") + units("value")
    return 4 * _COPIES * (control.planning.H * step + 3 * agent)


def fitting_particles(run: Run, control: ControlSettings) -> int:
    """Returns how many particles fit in half of one device's memory."""
    return max(device_memory() // 2 // particle_bytes(run, control), 1)


def default_chunk(run: Run, control: ControlSettings) -> int:
    fit = fitting_particles(run, control)
    if jax.default_backend() == "cpu":
        return min(_CPU_CHUNK, fit)
    return 0 if fit >= control.planning.M else 2 ** (fit.bit_length() - 1)


def fitting_episodes(run: Run, control: ControlSettings) -> int:
    """Returns how many episodes fit on one device."""
    M = control.planning.M
    fit = fitting_particles(run, control) // min(control.planning.chunk or M, M)
    return max(min(fit, _CPU_PARTICLES // M) if jax.default_backend() == "cpu" else fit, 1)


def default_parallel(run: Run, control: ControlSettings) -> int:
    """Returns how many episodes to play side by side on one device."""
    return min(fitting_episodes(run, control), _MOST_EPISODES)
