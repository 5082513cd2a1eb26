"""Inference-time policy optimization for offline RL: DiffMPC and FlowMPC.

The names in `__init__.pyi` are the public interface. Everything in the submodules may change.
Each name is imported at its first use, so that a deployed controller loads no training stack.
"""

import lazy_loader

import itpo_jax.envs  # noqa: F401  (it registers our tasks with Gymnasium)

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
