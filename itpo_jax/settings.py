"""Settings are dataclass fields that carry their own help text and valid range."""

import dataclasses
import math
import numbers
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

from itpo_jax.errors import ItpoError, require, require_choice, suggestion

T = TypeVar("T")


def setting(
    default: T, doc: str, *, low: float = 0, high: float = math.inf, choices: tuple[str, ...] = ()
) -> T:
    metadata = {"doc": doc, "low": low, "high": high, "choices": choices}
    return dataclasses.field(default=default, metadata=metadata)


def walk(config: Any, prefix: str = "") -> Iterator[tuple[str, dataclasses.Field, Any]]:
    """Each setting's dotted name, field and value, through nested dataclasses."""
    for field in dataclasses.fields(config):
        value = getattr(config, field.name)
        if dataclasses.is_dataclass(value):
            yield from walk(value, f"{prefix}{field.name}.")
        else:
            yield prefix + field.name, _declared(config, field.name), value


def _declared(config: Any, name: str) -> dataclasses.Field:
    """A subclass may give a setting another default, and keeps its help text and range."""
    fields = (getattr(kind, "__dataclass_fields__", {}).get(name) for kind in type(config).__mro__)
    return next(field for field in fields if field and field.metadata)


def flatten(config: Any) -> dict[str, Any]:
    return {name: value for name, _, value in walk(config)}


def override(config: T, changes: Mapping[str, Any]) -> T:
    """`config` with the settings of these dotted names checked and replaced."""
    fields = {name: field for name, field, _ in walk(config)}
    for name, value in changes.items():
        if name not in fields:
            raise ItpoError(f"There is no setting {name!r}.{suggestion(name, fields)}")
        config = _replace(config, name.split("."), _checked(name, fields[name], value))
    return config


def _replace(config: Any, path: list[str], value: Any) -> Any:
    if len(path) > 1:
        value = _replace(getattr(config, path[0]), path[1:], value)
    return dataclasses.replace(config, **{path[0]: value})


def _checked(name: str, field: dataclasses.Field, value: Any) -> Any:
    doc, low, high, choices = (field.metadata[key] for key in ("doc", "low", "high", "choices"))
    if choices:
        require_choice(name, value, choices)
        return value
    if field.type is bool:
        require(isinstance(value, bool), f"{name} ({doc}) must be true or false; got {value!r}.")
        return value
    whole = field.type is int
    span = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
    require(
        isinstance(value, numbers.Integral if whole else numbers.Real)
        and math.isfinite(value)
        and low <= value <= high,
        f"{name} ({doc}) must be a {'whole ' * whole}number, {span}; got {value!r}.",
    )
    return int(value) if whole else float(value)
