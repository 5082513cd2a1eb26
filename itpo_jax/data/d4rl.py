"""Finds a D4RL file in the user's cache, or downloads it."""

import csv
import dataclasses
import os
from importlib import resources
from pathlib import Path

from itpo_jax.core.errors import ItpoError, require
from itpo_jax.data.dataset import Origin
from itpo_jax.data.download import download, sha256_of
from itpo_jax.data.generate.generated import can_generate
from itpo_jax.envs.tasks import OWN_TASKS

_HOME = "http://rail.eecs.berkeley.edu/datasets/offline_rl"
_MIRROR = "https://huggingface.co/datasets/imone/D4RL/resolve/main"


@dataclasses.dataclass(frozen=True)
class D4rlFile:
    name: str
    file: str
    size: int
    sha256: str

    @property
    def path(self) -> Path:
        folder = os.environ.get("D4RL_DATASET_DIR") or "~/.d4rl/datasets"
        return Path(folder).expanduser() / self.file

    @property
    def urls(self) -> list[str]:
        if host := os.environ.get("ITPO_D4RL_URL"):
            return [f"{host.rstrip('/')}/{self.file}"]
        family = "ant_maze_v2" if self.name.startswith("antmaze") else "gym_mujoco_v2"
        return [f"{_HOME}/{family}/{self.file}", f"{_MIRROR}/{self.file}"]


def _table() -> dict[str, D4rlFile]:
    """Returns D4RL's files, with the sizes and checksums that TensorFlow Datasets records."""
    text = resources.files("itpo_jax.data").joinpath("d4rl_files.csv").read_text()
    return {
        row["name"]: D4rlFile(row["name"], row["file"], int(row["bytes"]), row["sha256"])
        for row in csv.DictReader(text.splitlines())
    }


FILES = _table()


def fetch(entry: D4rlFile) -> Origin:
    """Makes sure that `entry.path` exists, and that it is the published file."""
    if not entry.path.exists():
        try:
            download(entry.urls, entry.path, entry.sha256)
        except ItpoError as error:
            generated = "generated" if can_generate(OWN_TASKS[entry.name]) else "generated-full"
            raise ItpoError(
                f"{entry.name} is not in the cache, and could not be downloaded: {error}\n"
                f"Put a copy of {entry.urls[0]} at {entry.path}, or name your file with --dataset. "
                f"With no download, --dataset={generated} makes similar data (not D4RL's)."
            ) from error
    require(
        (digest := sha256_of(entry.path)) == entry.sha256,
        f"{entry.path} is not the published {entry.name}: it has another checksum, and "
        f"{entry.path.stat().st_size:,} bytes against {entry.size:,}. Delete it to download that, "
        "or read it as a file of your own with --dataset.",
    )
    return Origin(source="d4rl", name=entry.name, checksum="verified", sha256=digest)
