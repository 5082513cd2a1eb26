"""Imports point one way."""

import ast

import pytest

import itpo_jax
from tests.conftest import ROOT

ORDER = [
    *("core", "planning", "world", "agents", "envs", "deploy", "data", "store"),
    *("native", "run", "control", "evaluation", "training", "sweeps", "reports", "commands"),
]
PURE = {"planning", "world", "agents"}


def imports(folder):
    for path in (ROOT / "itpo_jax" / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_every_folder_has_its_place_in_the_order():
    folders = {path.parent.name for path in ROOT.glob("itpo_jax/*/__init__.py")}
    assert folders == set(ORDER)


@pytest.mark.parametrize("folder", ORDER)
def test_a_folder_imports_only_those_before_it(folder):
    found = list(imports(folder))
    allowed = {"core", folder} if folder in PURE else set(ORDER[: ORDER.index(folder) + 1])
    if folder == "commands":  # they may also be users of the public names
        found = [name for name in found if name != ["itpo_jax"]]
        allowed |= set(itpo_jax.__all__)
    assert {name[1] for name in found if name[0] == "itpo_jax"} <= allowed
    banned = {"experiments", *(["gymnasium", "mujoco", "pathlib", "os"] if folder in PURE else [])}
    assert not banned & {name[0] for name in found}
