"""The package as a user gets it: outside the checkout."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.conftest import ROOT

PIP = [sys.executable, "-m", "pip", "--quiet"]
OFFLINE = ["--no-deps", "--no-index", "--no-build-isolation"]
SMALL_DEMO = """
import os, sys
os.environ["ITPO_CACHE_DIR"] = "cache"
from itpo_jax.commands import demo
from itpo_jax.data.generate import generated
generated.ROWS, demo.PRESET, demo.EPISODES = 300, "smoke", 2
sys.exit(demo.main(["--seed=3"]))
"""


def committed_copy(folder):
    folder.mkdir()
    for name in ("itpo_jax", "experiments"):
        shutil.copytree(ROOT / name, folder / name)
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    git = ["git", "-C", folder, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for command in (["init", "-q"], ["add", "."], ["commit", "-qm", "Copy"]):
        subprocess.run([*git, *command], check=True)
    return folder


def files(folder):
    return {
        path.relative_to(folder)
        for path in folder.glob("[ie]*[xs]/**/*.*")
        if path.suffix != ".pyc" and not {"results", "measurements"} & set(path.parts)
    }


@pytest.mark.slow
def test_a_wheel_and_a_git_url_install_the_same_working_package(tmp_path):
    source = committed_copy(tmp_path / "source")
    subprocess.run([*PIP, "wheel", *OFFLINE, "--wheel-dir", tmp_path, source], check=True)
    for name, origin in {
        "wheel": next(tmp_path.glob("*.whl")),
        "git": f"git+{source.as_uri()}",
    }.items():
        subprocess.run([*PIP, "install", *OFFLINE, "--target", tmp_path / name, origin], check=True)
        assert files(tmp_path / name) == files(source)

    def python(*arguments):
        environment = os.environ | {"PYTHONPATH": str(tmp_path / "wheel")}
        return subprocess.check_output(
            [sys.executable, *arguments], cwd=tmp_path, env=environment, text=True
        )

    where = python(
        "-c", "import itpo_jax, experiments; print(itpo_jax.__file__, experiments.__file__)"
    )
    assert where.count(str(tmp_path / "wheel")) == 2
    assert "2880 of 2880 trials" in python(
        "-m", "experiments.sweep", "sweeps/paper/diffmpc.toml", "--dry_run"
    )
    (tmp_path / "mine" / "experiments").mkdir(parents=True)
    (tmp_path / "mine" / "experiments" / "__init__.py").write_text("raise SystemExit('not ours')")
    listed = subprocess.check_output(
        [tmp_path / "wheel" / "bin" / "itpo", "sweep", "sweeps/paper/sac_rnd.toml", "--dry_run"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": f"{tmp_path}/mine{os.pathsep}{tmp_path}/wheel"},
        text=True,
    )
    assert "45 of 45 trials" in listed
    printed = python("-c", SMALL_DEMO)
    assert printed.count("Gain in score") == 4
    assert {"demo.png", "flowmpc.json", "diffmpc.json"} <= {
        each.name for each in tmp_path.glob("runs/demo-3/*")
    }


@pytest.mark.parametrize("command", ["train", "itpo_eval"])
def test_import_and_help_start_no_backend_and_keep_xla_flags(command):
    code = (
        f"import os, itpo_jax; from itpo_jax.commands import {command} as command;"
        "[getattr(itpo_jax, name) for name in itpo_jax.__all__];"
        "command.main(['--help']); print(os.environ['XLA_FLAGS'])"
    )
    # With a platform that does not exist, starting any backend would raise.
    environment = os.environ | {"JAX_PLATFORMS": "absent", "XLA_FLAGS": "--xla_cpu_ftz=false"}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert "--run_dir" in printed
    assert printed.endswith("\n--xla_cpu_ftz=false\n")
