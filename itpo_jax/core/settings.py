"""Settings are dataclass fields that carry their own help text and valid range."""

import dataclasses
import math
import numbers
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import numpy as np

from itpo_jax.core.errors import ItpoError, require, require_choice, suggestion

T = TypeVar("T")
Scalar: TypeAlias = bool | int | float | str
Changes: TypeAlias = Mapping[str, Scalar]  # by the settings' dotted names


@dataclasses.dataclass(frozen=True)
class Rule:
    doc: str
    low: float
    high: float
    choices: Collection[str]
    saturates: bool
    traced: bool


class Setting(NamedTuple):
    kind: type
    rule: Rule
    value: Scalar


def setting(
    default: T,
    doc: str,
    *,
    low: float = 0,
    high: float = math.inf,
    choices: Collection[str] = (),
    saturates: bool = False,
    traced: bool = False,
) -> T:
    """Returns a dataclass field that is also a flag and a key of sweep files.

    Args:
      saturates: anything above `high`, infinity included, means the same as `high`.
      traced: it reaches a compiled program as a number, so one program serves all its values.
    """
    rule = Rule(doc, low, high, choices, saturates, traced)
    return dataclasses.field(default=default, metadata={"rule": rule})


def _sections(config: Any) -> Iterator[tuple[str, object]]:
    """Yields the config's fields by name. A field that holds a mapping stands for its entries."""
    for field in dataclasses.fields(config):
        value = getattr(config, field.name)
        yield from value.items() if isinstance(value, Mapping) else [(field.name, value)]


def declared(config: object) -> dict[str, Setting]:
    """Returns every setting by its dotted name, through nested dataclasses."""
    found: dict[str, Setting] = {}
    for name, value in _sections(config):
        if dataclasses.is_dataclass(value):
            found |= {f"{name}.{inner}": each for inner, each in declared(value).items()}
            continue
        # A subclass may give a setting another default, and keeps its help text and range.
        fields = (getattr(k, "__dataclass_fields__", {}).get(name) for k in type(config).__mro__)
        field = next(field for field in fields if field and field.metadata)
        found[name] = Setting(field.type, field.metadata["rule"], cast(Scalar, value))
    return found


def flatten(config: object) -> dict[str, Scalar]:
    return {name: each.value for name, each in declared(config).items()}


def override(config: T, changes: Mapping[str, object]) -> T:
    """Returns `config` with the settings of these dotted names checked and replaced."""
    known = declared(config)
    for name, value in changes.items():
        config = _replace(config, name.split("."), checked(name, value, known))
    return config


def _replace(config: Any, path: list[str], value: object) -> Any:
    name, *rest = path
    if rest:
        value = _replace(dict(_sections(config))[name], rest, value)
    for field in dataclasses.fields(config):
        if isinstance(entries := getattr(config, field.name), Mapping) and name in entries:
            name, value = field.name, {**entries, name: value}
    return dataclasses.replace(config, **{name: value})


def checked(name: str, value: Any, known: Mapping[str, Setting]) -> Scalar:
    if name not in known:
        raise ItpoError(f"There is no setting {name!r}.{suggestion(name, known)}")
    kind, rule, _ = known[name]
    if rule.choices:
        require_choice(name, value, rule.choices)
        return str(value)
    if kind is bool:
        message = f"{name} ({rule.doc}) must be true or false; got {value!r}."
        require(isinstance(value, bool), message)
        return bool(value)
    if kind is str:  # numbers, as text with commas
        return _numbers_text(name, rule, value)
    whole = kind is int
    numeric = isinstance(value, numbers.Integral if whole else numbers.Real)
    if numeric and rule.saturates and value > rule.high:
        value = rule.high
    unbounded = rule.high == math.inf or rule.saturates
    span = f"at least {rule.low:g}" if unbounded else f"from {rule.low:g} to {rule.high:g}"
    require(
        numeric and math.isfinite(value) and rule.low <= value <= rule.high,
        f"{name} ({rule.doc}) must be a {'whole ' * whole}number, {span}; got {value!r}.",
    )
    return int(value) if whole else float(value)


def _numbers_text(name: str, rule: Rule, value: Any) -> str:
    try:
        given = numbers_in(value) if isinstance(value, str) else np.ravel(np.array(value, float))
    except (TypeError, ValueError):
        given = np.array([math.nan])
    least = f", each at least {rule.low:g}" * math.isfinite(rule.low)
    require(
        bool(((given >= rule.low) & (np.isfinite(given) | rule.saturates)).all()),
        f"{name} ({rule.doc}) must be a number, or several with commas{least}; got {value!r:.200}.",
    )
    return ",".join(map(repr, given.tolist()))


def numbers_in(text: str) -> np.ndarray:
    """Returns the numbers of a setting that is text with commas."""
    return np.array(text.split(",") if text else [], float)


def check_counts(**counts: int | None) -> None:
    for name, count in counts.items():
        require(count is None or count >= 1, f"{name} must be at least 1; got {count}.")


def require_seed(seed: int) -> None:
    require(
        isinstance(seed, numbers.Integral) and 0 <= seed < 2**31,
        f"seed must be from 0 to {2**31 - 1}; got {seed!r}.",
    )
