"""The D4RL cache and its downloads, against a mock server on loopback."""

import dataclasses
import hashlib
import http.server
import os
import subprocess
import sys
import threading
import time

import h5py
import numpy as np
import pytest

from itpo_jax import ItpoError, load_dataset
from itpo_jax.agents.rebrac import PENALTIES
from itpo_jax.data import d4rl, download
from itpo_jax.envs.tasks import known_task

NAME = "hopper-medium-v2"


@pytest.fixture
def published(tmp_path, monkeypatch):
    """The bytes of a small file, entered in the table as the published one."""
    with h5py.File(tmp_path / "source.hdf5", "w") as file:
        for key, shape in {"observations": (9, 11), "actions": (9, 3), "rewards": 9}.items():
            file[key] = np.ones(shape)
        file["terminals"] = file["timeouts"] = np.zeros(9, bool)
    content = (tmp_path / "source.hdf5").read_bytes()
    entry = dataclasses.replace(d4rl.FILES[NAME], sha256=hashlib.sha256(content).hexdigest())
    monkeypatch.setitem(d4rl.FILES, NAME, entry)
    monkeypatch.setenv("D4RL_DATASET_DIR", str(tmp_path / "cache"))
    return content


@pytest.fixture
def server(published, monkeypatch):
    """Answers as `server.script` says, repeating its last entry."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            mode = mock.script[min(len(mock.requests), len(mock.script) - 1)]
            mock.requests.append(self.path)
            body = b"<html>Sign in</html>" if mode == "html" else published
            self.send_response(mode if isinstance(mode, int) else 200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            time.sleep(2 * (mode == "slow"))
            self.wfile.write(body[: len(body) // 2] if mode == "cut" else body)

        def log_message(self, *args):
            pass

    mock = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    mock.script, mock.requests = ["whole"], []
    mock.url = f"http://127.0.0.1:{mock.server_port}"
    threading.Thread(target=mock.serve_forever, daemon=True).start()
    monkeypatch.setenv("ITPO_D4RL_URL", mock.url)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("ITPO_OFFLINE")
    yield mock
    mock.shutdown()
    mock.server_close()


def test_all_24_datasets_are_complete():
    assert len(d4rl.FILES) == len({entry.sha256 for entry in d4rl.FILES.values()}) == 24
    assert set(PENALTIES) == set(d4rl.FILES)
    assert all(known_task(name).reference_returns for name in d4rl.FILES)
    assert d4rl.FILES["walker2d-medium-replay-v2"].file == "walker2d_medium_replay-v2.hdf5"
    home, mirror = d4rl.FILES["antmaze-large-play-v2"].urls
    assert "ant_maze_v2/Ant_maze_hardest-maze_noisy_multistart_True_multigoal_False" in home
    assert mirror.startswith("https://huggingface.co/")


def test_a_download_is_retried_verified_and_cached(server):
    server.script = ["cut", 503, "whole"]
    for _ in range(2):
        origin = load_dataset("hopper-medium").origin
        assert (origin.source, origin.checksum) == ("d4rl", "verified")
    assert server.requests == ["/hopper_medium-v2.hdf5"] * 3


@pytest.mark.parametrize(
    ("mode", "requests", "cause"), [("cut", 3, "was cut"), ("html", 3, "checksum"), (403, 1, "403")]
)
def test_a_failed_download_leaves_nothing_and_says_what_to_do(server, mode, requests, cause):
    server.script, path = [mode], d4rl.FILES[NAME].path
    with pytest.raises(ItpoError, match=cause) as caught:
        load_dataset(NAME)
    assert str(path) in str(caught.value)
    assert len(server.requests) == requests
    assert [entry for entry in path.parent.iterdir() if entry.suffix != ".lock"] == []


def test_the_mirror_is_used_when_the_first_host_refuses(server, published, tmp_path):
    server.script = [404, "whole"]
    urls = [f"{server.url}/home", f"{server.url}/mirror"]
    download.download(urls, tmp_path / "file", d4rl.FILES[NAME].sha256)
    assert server.requests == ["/home", "/mirror"]
    assert (tmp_path / "file").read_bytes() == published


def test_two_processes_download_once(server, published, tmp_path):
    server.script = ["slow"]
    code = (
        "import sys, pathlib; from itpo_jax.data.download import download;"
        "download([sys.argv[1]], pathlib.Path(sys.argv[2]), sys.argv[3])"
    )
    command = [sys.executable, "-c", code, server.url, tmp_path / "file", d4rl.FILES[NAME].sha256]
    processes = [subprocess.Popen(command) for _ in range(2)]
    assert [process.wait(120) for process in processes] == [0, 0]
    assert len(server.requests) == 1
    assert (tmp_path / "file").read_bytes() == published


def test_offline_makes_no_request_and_offers_generated_data(server, monkeypatch):
    monkeypatch.setenv("ITPO_OFFLINE", "1")
    with pytest.raises(ItpoError, match=r"(?s)hopper_medium-v2\.hdf5.*--dataset=generated"):
        load_dataset(NAME)
    assert server.requests == []


def test_a_cached_file_with_another_hash_is_used_with_a_warning(published):
    path = d4rl.FILES[NAME].path
    path.parent.mkdir()
    path.write_bytes(published + b"\0")
    with pytest.raises(ItpoError, match=r"another checksum.*a file of your own"):
        load_dataset(NAME)
    assert load_dataset(path).origin.source == "file"


def test_a_download_gets_the_umasks_mode(server):
    server.script, before = ["whole"], os.umask(0o027)
    try:
        load_dataset(NAME)
    finally:
        os.umask(before)
    assert d4rl.FILES[NAME].path.stat().st_mode & 0o777 == 0o640
