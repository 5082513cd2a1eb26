"""Downloads files against their checksums, and leaves a whole file or none."""

import contextlib
import os
import shutil
import time
import uuid
from pathlib import Path

import filelock
import pooch
import requests

from itpo_jax.core.errors import ItpoError, require

ATTEMPTS = 3
_TIMEOUT = (5, 30)  # seconds to connect, and between bytes


def require_online() -> None:
    offline = os.environ.get("ITPO_OFFLINE", "").lower() not in ("", "0", "false")
    require(not offline, "ITPO_OFFLINE forbids downloads.")


def sha256_of(path: Path) -> str:
    return str(pooch.file_hash(str(path)))


def download(urls: list[str], path: Path, sha256: str) -> None:
    """Tries each URL in turn. Pooch writes to a temporary name, checks it, then renames it."""
    require_online()
    pooch.get_logger().setLevel("WARNING")
    failures: dict[str, object] = {}
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(f"{path}.lock"):  # a second process waits, then finds the file
            for url in urls:
                failures[url] = _try(url, path, sha256)
                if failures[url] is None:
                    _use_umask(path)
                    return
    except OSError as error:
        raise ItpoError(f"cannot write to {path.parent} ({error}).") from error
    raise ItpoError("; ".join(f"{url}: {why}" for url, why in failures.items()) + ".")


def _use_umask(path: Path) -> None:
    """Gives the file the usual permissions.

    Pooch's are private, which would break a shared cache.
    """
    probe = path.with_name(f".{uuid.uuid4().hex}")
    probe.touch()
    with contextlib.suppress(PermissionError):  # another user has just downloaded it
        shutil.copymode(probe, path)
    probe.unlink()


def _try(url: str, path: Path, sha256: str) -> str | None:
    """Tries one download, and returns why it failed, or None."""
    for attempt in range(ATTEMPTS):
        time.sleep(attempt / 2)
        try:
            downloader = pooch.HTTPDownloader(
                progressbar=True, timeout=_TIMEOUT, chunk_size=1 << 20
            )
            pooch.retrieve(url, f"sha256:{sha256}", path.name, path.parent, downloader=downloader)
        except requests.HTTPError as error:
            status = error.response.status_code if error.response is not None else 500
            why = f"HTTP status {status}"
            if status < 500 and status != 429:
                break
        except requests.ConnectTimeout:
            return "no answer"
        except requests.RequestException as error:
            why = f"the connection failed or was cut ({type(error).__name__})"
        except ValueError:
            why = "what arrived has the wrong checksum"
        else:
            return None
    return why
