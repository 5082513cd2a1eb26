import dataclasses
import math

import pytest

from itpo_jax import ItpoError
from itpo_jax.core.settings import flatten, override, setting


@dataclasses.dataclass(frozen=True)
class Inner:
    size: int = setting(1, "units", low=1)
    reach: float = setting(1.0, "bound", high=2, saturates=True)


@dataclasses.dataclass(frozen=True)
class Outer:
    parts: dict = dataclasses.field(default_factory=lambda: {"a": Inner(), "b": Inner()})


def test_one_entry_of_a_table_changes_and_infinity_saturates():
    before = Outer()
    after = override(before, {"a.size": 3, "b.reach": math.inf})
    assert flatten(after) == {"a.size": 3, "a.reach": 1, "b.size": 1, "b.reach": 2}
    assert before == Outer()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"a.siz": 1}, "mean 'a.size'"),
        ({"a.reach": math.nan}, "at least 0"),
        ({"b.size": 1.5}, "whole"),
    ],
)
def test_a_wrong_setting_is_named(change, message):
    with pytest.raises(ItpoError, match=message):
        override(Outer(), change)
