"""Declares the flags that name a dataset."""

import importlib
import math
import sys
from pathlib import Path
from typing import cast

from absl.flags import FlagValues

from itpo_jax.commands._cli import Command
from itpo_jax.core.errors import ItpoError, require
from itpo_jax.data.bounds import Bound
from itpo_jax.data.dataset import Dataset, Reward
from itpo_jax.data.load import load_dataset
from itpo_jax.data.names import ALIASES


def add_flags(command: Command) -> None:
    command.flag("env", str, "a D4RL name, a Minari id, or a Gymnasium id (with --dataset)")
    command.flag(
        "dataset",
        str,
        "a file, a folder or glob of tables, several with commas between, `generated` or "
        "`generated-full` (default: what --env names)",
    )
    add_reading_flags(command)


def add_reading_flags(command: Command) -> None:
    for field in ALIASES:
        command.flag(
            f"columns.{field}", list, f"the columns that hold the {field}; * matches any text"
        )
    command.flag("columns.exogenous", list, "the observations that no action moves, as set points")
    command.flag("reward", str, "module:function of (observations, actions), in place of a column")
    command.flag("late", list, "those of actions and rewards that the log holds one row late")
    command.flag("action_low", list, "lower action bounds, in place of the task's or the log's")
    command.flag("action_high", list, "upper action bounds: one number, or one per action")


def _bound(words: list[str] | None, default: float) -> float | list[float]:
    try:
        numbers = [float(word) for word in words or [str(default)]]
    except ValueError as error:
        raise ItpoError(f"Action bounds are numbers with commas between; got {words}.") from error
    return numbers[0] if len(numbers) == 1 else numbers


def _function(name: str) -> Reward:
    module, colon, function = name.rpartition(":")
    require(
        bool(colon),
        f"Write --reward as module:function; got {name!r}. For a column, use --columns.rewards.",
    )
    path = Path(module).expanduser()
    sys.path.append(str(path.parent.resolve()))
    try:
        loaded = importlib.import_module(path.stem if path.suffix == ".py" else module)
        return cast(Reward, getattr(loaded, function))
    except Exception as error:  # the user's module can raise anything
        raise ItpoError(
            f"Cannot load the reward {name} ({error!r}). Name a module on Python's path, or a "
            "file, and a function in it."
        ) from error


def require_named(args: FlagValues) -> None:
    require(
        bool(args.env or args.dataset),
        "Name the data: --env=hopper-medium, or --dataset=FILE, or both. See --help.",
    )


def load(args: FlagValues) -> Dataset:
    require_named(args)
    return read(args, args.dataset or args.env, args.env if args.dataset else None)


def listed(source: str) -> str | list[str]:
    return source.split(",") if "," in source and not Path(source).exists() else source


def read(
    args: FlagValues, source: str, env: str | None, bounds: tuple[Bound, Bound] | None = None
) -> Dataset:
    if args.action_low or args.action_high:
        bounds = _bound(args.action_low, -math.inf), _bound(args.action_high, math.inf)
    named = {field: args[f"columns.{field}"].value for field in (*ALIASES, "exogenous")}
    return load_dataset(
        listed(source),
        env=env,
        action_bounds=bounds,
        columns={field: names for field, names in named.items() if names is not None},
        reward=_function(args.reward) if args.reward else None,
        late=args.late,
    )
