"""Writes numbers and elementwise operations in C. Integers are unsigned, so that they may wrap."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from itpo_jax.native.graph import BOOL, FLOAT

_COMPARISONS = {"EQ": "==", "NE": "!=", "LT": "<", "LE": "<=", "GT": ">", "GE": ">="}
_INFIX = {"add": "+", "subtract": "-", "multiply": "*", "and": "&", "or": "|", "xor": "^"}
_LIBM = {
    **{"abs": "fabsf", "floor": "floorf", "ceil": "ceilf", "sqrt": "sqrtf", "log": "logf"},
    **{"tanh": "tanhf", "sine": "sinf", "cosine": "cosf", "atan2": "atan2f", "power": "powf"},
    **{"exponential_minus_one": "expm1f", "log_plus_one": "log1pf", "remainder": "fmodf"},
    **{"round_nearest_even": "rintf", "exponential": "exponential"},
    **{"maximum": "larger", "minimum": "smaller", "select": "choose"},
}
_OF_FLOATS = {
    "negate": "(-({0}))",
    "divide": "({0} / {1})",
    "rsqrt": "(1.0f / sqrtf({0}))",
    "is_finite": "(uint32_t)(fabsf({0}) < INFINITY)",
    "sign": "choose(fabsf({0}) > 0, copysignf(1.0f, {0}), {0})",
}
# {a} and {b} are the operands with their sign.
_OF_INTEGERS = {
    "negate": "(0u - {0})",
    "abs": "({a} < 0 ? 0u - {0} : {0})",
    "sign": "(uint32_t)(({a} > 0) - ({a} < 0))",
    "divide": "(uint32_t)({1} ? {a} / {b} : 0)",
    "remainder": "(uint32_t)({1} ? {a} % {b} : 0)",
    "maximum": "({a} > {b} ? {0} : {1})",
    "minimum": "({a} < {b} ? {0} : {1})",
    "select": "({0} ? {1} : {2})",
    "not": "(~{0})",
    "shift_left": "({1} < 32 ? {0} << ({1} & 31) : 0u)",
    "shift_right_logical": "({1} < 32 ? {0} >> ({1} & 31) : 0u)",
    "bitcast_convert": "from_bits({0})",
}


def literal(x: Any) -> str:
    if x.dtype != FLOAT:
        return f"{int(x) % 2**32}u"
    text = {"nan": "NAN", "inf": "INFINITY", "-inf": "-INFINITY"}.get(str(x), f"{x!s}f")
    return f"({text})" if text.startswith("-") else text


def expression(op: str, given: np.dtype[Any], made: np.dtype[Any], operands: Sequence[str]) -> str:
    """Returns one element of an operation, whose last operand is of the type `given`."""
    signed = [f"(int32_t){x}" if given.kind == "i" else x for x in operands]
    if op == "convert":
        if made == BOOL:
            return f"(uint32_t)({operands[0]} != 0)"
        if made == FLOAT:
            return f"(float)(int32_t){operands[0]}" if given == BOOL else f"(float){signed[0]}"
        return f"truncated({operands[0]})" if given == FLOAT else operands[0]
    if op in _COMPARISONS:
        return f"(uint32_t)({signed[0]} {_COMPARISONS[op]} {signed[1]})"
    if given == BOOL and op in ("not", "add", "multiply"):
        return {"not": "({0} ^ 1u)", "add": "({0} | {1})", "multiply": "({0} & {1})"}[op].format(
            *operands
        )
    if op in _INFIX:
        return f"({operands[0]} {_INFIX[op]} {operands[1]})"
    if given != FLOAT:
        return _OF_INTEGERS[op].format(*operands, a=signed[0], b=signed[-1])
    return (
        f"{_LIBM[op]}({', '.join(operands)})" if op in _LIBM else _OF_FLOATS[op].format(*operands)
    )
