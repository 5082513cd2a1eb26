"""Adding to the tables, by a call or by an entry point."""

import dataclasses
import json
import pkgutil
import shutil
import subprocess
import sys

import pytest

import itpo_jax
from itpo_jax.agents import AGENTS
from itpo_jax.agents.parts import AgentSpec
from itpo_jax.commands import train
from itpo_jax.core.tables import Table
from itpo_jax.data.readers import READERS
from itpo_jax.planning import PLANNERS
from itpo_jax.run.record import open_run
from itpo_jax.run.settings import Settings
from itpo_jax.world import SAMPLERS


@pytest.fixture(autouse=True)
def _undone(monkeypatch):
    for table in (AGENTS, SAMPLERS, PLANNERS, READERS):
        monkeypatch.setattr(table, "_entries", dict(table))
    yield
    Table.revision += 1


def test_a_call_after_every_import_gives_flags(pendulum_log, tmp_path, no_learning):
    assert "mine.width" not in train.COMMAND.flags
    itpo_jax.register("mine", dataclasses.replace(AGENTS["bc"]))
    flags = [
        "--agent=mine",
        "--mine.width=3",
        "--preset=smoke",
        "--update=paper",
        "--sampler=meanflow",
    ]
    command = [f"--dataset={pendulum_log}", f"--run_dir={tmp_path}", *flags]
    assert train.main(command) == 0
    assert open_run(tmp_path).settings.stages["mine"].width == 3


def test_what_cannot_be_added_says_why():
    for name, spec, message in [
        ("bc", AGENTS["iql"], "Another agent has the name bc"),
        ("../x", AGENTS["iql"], "lower-case letters"),
        ("mine", print, "one of AgentSpec, SamplerSpec"),
    ]:
        with pytest.raises(itpo_jax.ItpoError, match=message):
            itpo_jax.register(name, spec)
    itpo_jax.register("reward", AGENTS["bc"])
    with pytest.raises(itpo_jax.ItpoError, match="would have the name reward"):
        Settings()


def test_a_broken_entry_point_spares_the_others(tmp_path, monkeypatch):
    (tmp_path / "mine-1.dist-info").mkdir()
    (tmp_path / "mine-1.dist-info/METADATA").write_text("Name: mine\nVersion: 1\n")
    lines = ["[itpo_jax.agents]", "broken = absent:SPEC", "sound = itpo_jax.agents.bc:SPEC"]
    (tmp_path / "mine-1.dist-info/entry_points.txt").write_text("\n".join(lines))
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.warns(itpo_jax.ItpoWarning, match="broken of absent:SPEC is left out"):
        assert dict(Table("agent", AgentSpec, {})) == {"sound": AGENTS["bc"]}


def test_no_import_loads_entry_points_so_theirs_can_import_ours():
    found = pkgutil.walk_packages(itpo_jax.__path__, "itpo_jax.")
    names = [each.name for each in found if ".commands" not in each.name]
    code = f"import {', '.join(names)}; from itpo_jax import agents, planning, world;"
    code += "print(agents.AGENTS._loaded, planning.PLANNERS._loaded, world.SAMPLERS._loaded)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False False False\n"


def test_a_run_opens_after_a_package_that_it_never_used_is_gone(tiny_run, tmp_path):
    path = shutil.copytree(tiny_run, tmp_path / "run")
    record = json.loads((path / "run.json").read_text())
    record["settings"] |= {"regression.steps": 4, "regression.width": 16}
    (path / "run.json").write_text(json.dumps(record))
    assert open_run(path).settings == open_run(tiny_run).settings


def test_a_readers_fault_is_an_error_that_names_the_file(tmp_path):
    itpo_jax.register("mine", itpo_jax.Reader(suffix=".mine", read=lambda path: 1 / 0))
    (tmp_path / "log.MINE").touch()
    with pytest.raises(itpo_jax.ItpoError, match=r"log.MINE: The reader of .mine files failed"):
        itpo_jax.load_dataset(tmp_path / "log.MINE")
