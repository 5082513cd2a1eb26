"""Says which code and which machine made a stored thing."""

import functools
import importlib.metadata
import platform
import shutil
import subprocess
from pathlib import Path

from itpo_jax.core.devices import cores

_CHECKOUT = Path(__file__).parents[2]


@functools.cache
def _commit() -> str:
    """Returns the commit of a clone, with "-dirty" if it has changes. An installation has none."""
    if not (_CHECKOUT / ".git").exists() or not shutil.which("git"):
        return ""
    command = ["git", "-C", str(_CHECKOUT), "describe", "--always", "--dirty", "--exclude=*"]
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout.strip()


def versions() -> dict[str, str]:
    """Returns the versions of Python and of the packages that matter, and a clone's commit."""
    packages = ("itpo-jax", "jax", "flax", "optax", "mujoco", "gymnasium", "minari", "numpy")
    found = {"python": platform.python_version()}
    for name in packages:
        try:
            found[name] = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            found[name] = "not installed"
    return found | ({"commit": _commit()} if _commit() else {})


def hardware() -> dict[str, str]:
    """Returns the CPU's name, and the number of cores that this process may use."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return {"cpu": names[0] if names else platform.processor(), "cores": str(cores())}
