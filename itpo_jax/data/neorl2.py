"""Finds a NeoRL-2 file in that benchmark's own cache, or downloads it."""

import os
from pathlib import Path

from itpo_jax.core.errors import ItpoError, require
from itpo_jax.data.dataset import Origin
from itpo_jax.data.download import download, sha256_of

_HOME = "http://datasets.polixir.site/neorl2"
# These are of the training files whose MD5s the benchmark publishes.
SHA256 = {
    "neorl2/DMSD": "b6f892ceac612d5e4e4c10308959aa058861fe7d0fc06a0c8df8ac7e8bc78f3b",
    "neorl2/SafetyHalfCheetah": "46343cec3adc423a55e237f504bc5a70c985be3ed2ee393cffafed53b40edc4b",
}


def fetch(task: str) -> tuple[Origin, Path]:
    """Returns the task's training file, once it is sure to be the published one."""
    name, folder = Path(task).name, os.environ.get("ITPO_NEORL2_DIR") or "~/.neorl2/datasets"
    path = Path(folder).expanduser() / f"{name}-train.npz"
    url = f"{(os.environ.get('ITPO_NEORL2_URL') or _HOME).rstrip('/')}/{name}/{path.name}"
    if not path.exists():
        try:
            download([url], path, SHA256[task])
        except ItpoError as error:
            raise ItpoError(
                f"{task} is not in the cache, and could not be downloaded: {error}\n"
                f"Put a copy of {url} at {path}, or name your file with --dataset."
            ) from error
    require(
        sha256_of(path) == SHA256[task],
        f"{path} is not the published {task}: it has another checksum. Delete it to download "
        "that, or read it as a file of your own with --dataset.",
    )
    return Origin(source="neorl2", name=task, checksum="verified", sha256=SHA256[task]), path
