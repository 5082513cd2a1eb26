"""The packages that a stored thing was made with."""

import importlib.metadata
import platform


def versions() -> dict[str, str]:
    packages = ("itpo-jax", "jax", "flax", "optax", "mujoco", "gymnasium", "minari", "numpy")
    found = {"python": platform.python_version()}
    for name in packages:
        try:
            found[name] = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            found[name] = "not installed"
    return found
