"""The `itpo` command, and `python -m experiments.NAME` beside it."""

import importlib
import re
import shlex
import subprocess
import sys

import pytest

from itpo_jax.__main__ import COMMANDS, main

pytestmark = pytest.mark.usefixtures("no_learning")


def module_of(name):
    return importlib.import_module(f"itpo_jax.commands.{COMMANDS[name][0]}")


@pytest.mark.parametrize("name", COMMANDS)
def test_both_forms_are_one_command(name, capsys):
    released = "itpo_eval" if name == "eval" else name
    assert importlib.import_module(f"experiments.{released}").main is module_of(name).main
    assert main([name, "--help"]) == main([released, "--help"]) == 0
    assert capsys.readouterr().out.count(module_of(name).__doc__) == 2


@pytest.mark.parametrize("name", COMMANDS)
def test_the_examples_in_help_name_real_flags_and_files(name, bucket, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = re.findall(r"(?m)^itpo (\S+)(.*)", module_of(name).__doc__)
    assert examples
    for command, flags in examples:
        words = shlex.split(flags.replace("gs:", "bucket:"), comments=True)
        module_of(command).COMMAND._parse(words)
        assert command != "sweep" or main([command, *words, "--dry_run"]) == 0


def test_no_command_lists_them_and_a_wrong_one_is_named(capsys):
    assert main([]) == 0
    assert re.findall(r"(?m)^  (\w+) ", capsys.readouterr().out) == list(COMMANDS)
    assert main(["trian"]) == 2
    assert "Did you mean 'train'?" in capsys.readouterr().err


def test_a_suggested_command_has_the_form_that_was_used(tiny_run, tmp_path):
    flags = [f"--run_dir={tiny_run}", "--episodes=1", "--max_episode_steps=2", "--update=guarded"]
    command = [sys.executable, "-m", "experiments.itpo_eval", "--out=x.json", "--diagnostics=d"]
    printed = subprocess.check_output([*command, *flags], cwd=tmp_path, text=True)
    assert "To plot: python -m experiments.plot d/episode-0.json" in printed
