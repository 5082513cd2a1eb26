"""Runs the `itpo` command, which `python -m itpo_jax` also starts."""

import importlib
import sys
from collections.abc import Sequence

from itpo_jax.core.errors import suggestion

# Each command's module, which is imported only when it is run, and its line of help.
COMMANDS = {
    "demo": ("demo", "generate Hopper data, train on it and evaluate"),
    "inspect": ("inspect", "say what is read from a log, and what looks wrong"),
    "train": ("train", "train a base policy and a world model on a log"),
    "eval": ("itpo_eval", "compare the base policy with the controllers (also: itpo_eval)"),
    "export": ("export", "write a controller to one file"),
    "refine": ("refine", "improve a run with a few real episodes"),
    "retarget": ("retarget", "give a run a new reward, limits or goals"),
    "plot": ("plot", "draw results or diagnostics"),
    "sweep": ("sweep", "train and evaluate a grid of trials"),
    "report": ("report", "make tables, figures and a page from results"),
    "collect": ("collect", "make a dataset by training SAC online"),
    "selftest": ("selftest", "check a new machine"),
    "benchmark": ("benchmark.command", "measure speed and memory"),
    "accelerator": ("accelerator.command", "measure a GPU or TPU"),
}


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command that the first word names, and returns its exit status."""
    name, *rest = (sys.argv[1:] if argv is None else argv) or ["--help"]
    name = name.removeprefix("itpo_")
    if name in ("-h", "--help"):
        print("usage: itpo COMMAND [--flag=value ...]\n")
        print("\n".join(f"  {each:<13}{text}" for each, (_, text) in COMMANDS.items()))
        print("\n`itpo COMMAND --help` lists its flags.")
        return 0
    if name not in COMMANDS:
        near = suggestion(name, COMMANDS)
        print(f"error: There is no command {name!r}.{near} See itpo --help.", file=sys.stderr)
        return 2
    return int(importlib.import_module(f"itpo_jax.commands.{COMMANDS[name][0]}").main(rest))


if __name__ == "__main__":
    sys.exit(main())
