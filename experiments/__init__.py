"""Holds the commands as `python -m experiments.NAME`, the sweep files, and our own studies."""

from pathlib import Path

# `python experiments/train.py` puts this folder first on the path, where a command named like a
# module of the standard library would take its place.
__path__.append(str(Path(__file__).with_name("_shadowing")))
