"""Runs the part of a JAX program that gives one output, in NumPy.

A policy is a few matrix-vector products. From a cold cache, dispatching a compiled program takes
several times as long as those do.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

Function: TypeAlias = Callable[..., Any]

_PLAIN: dict[str, Function] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs")},
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    **{name: getattr(np, name) for name in ("tanh", "exp", "expm1", "log", "log1p", "sqrt")},
    **{"sin": np.sin, "cos": np.cos, "sign": np.sign, "max": np.maximum, "min": np.minimum},
    **{"and": operator.and_, "or": operator.or_, "not": operator.invert},
    **{"div": operator.truediv, "is_finite": np.isfinite, "square": lambda x: x * x},
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "logistic": lambda x: 0.5 + 0.5 * np.tanh(0.5 * x),
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "select_n": lambda on, no, yes: np.where(on, yes, no) if on.ndim else yes if on else no,
    "dot_general": np.dot,
}
_REDUCTIONS = {"sum": np.add, "max": np.maximum, "and": np.logical_and, "or": np.logical_or}
# Each is made from the operation's own numbers.
_SHAPED: dict[str, Callable[..., Function]] = {
    "reshape": lambda *shape: operator.methodcaller("reshape", shape),
    "broadcast": lambda *shape: functools.partial(np.full, shape),
    "transpose": lambda *axes: operator.methodcaller("transpose", axes),
    "slice": lambda *ends: operator.itemgetter(tuple(map(slice, ends[::2], ends[1::2]))),
    "concatenate": lambda axis: lambda *parts: np.concatenate(parts, axis),
    "stack": lambda axis: lambda *parts: np.stack(parts, axis),
    "integer_pow": lambda power: lambda x: x**power,
    "float32": lambda: np.float32,
    **{
        f"reduce_{name}": lambda *axes, by=by: functools.partial(by.reduce, axis=axes)
        for name, by in _REDUCTIONS.items()
    },
}
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}


@dataclasses.dataclass(frozen=True)
class Operation:
    name: str
    inputs: tuple[int, ...]  # places among the arguments, the constants and the earlier results
    numbers: tuple[int, ...] = ()


@dataclasses.dataclass(frozen=True)
class HostProgram:
    constants: Sequence[np.ndarray]
    operations: Sequence[Operation]  # the last one gives the output

    def given(self, fixed: Sequence[Any]) -> Callable[[np.ndarray], np.ndarray]:
        """Returns the function of the last argument.

        What rests on the others alone is computed now.
        """
        values: list[Any] = [*fixed, None, *self.constants]
        for place in self._read & set(range(len(values))) - {len(fixed)}:
            values[place] = np.asarray(values[place])[()]
        varying, steps = {len(fixed)}, list[tuple[Any, ...]]()
        for each, function in zip(self.operations, self._functions, strict=True):
            if varying.isdisjoint(each.inputs):
                values.append(function(*(values[place] for place in each.inputs)))
                continue
            varying.add(len(values))
            steps.append((len(values), function, len(each.inputs), *(each.inputs * 2)[:2], each))
            values.append(None)

        def run(argument: np.ndarray) -> np.ndarray:
            values[len(fixed)] = argument
            for out, function, count, first, second, each in steps:
                if count == 2:
                    values[out] = function(values[first], values[second])
                elif count == 1:
                    values[out] = function(values[first])
                else:
                    values[out] = function(*[values[place] for place in each.inputs])
            output: np.ndarray = values[-1]
            return output

        return run

    @functools.cached_property
    def _read(self) -> set[int]:
        return {place for each in self.operations for place in each.inputs}

    @functools.cached_property
    def _functions(self) -> list[Function]:
        return [_PLAIN.get(x.name) or _SHAPED[x.name](*x.numbers) for x in self.operations]


@dataclasses.dataclass(frozen=True, eq=False)
class _Result:
    equation: Any
    index: int  # among its outputs
    inputs: list[Any]  # each a _Result, an argument's place, or a constant array


def translate(program: ClosedJaxpr, output: int) -> HostProgram | None:
    """Returns the output's program, or None if it needs an operation that the tables above lack."""
    arguments = len(program.jaxpr.invars)
    constants: list[np.ndarray] = []
    found: dict[tuple[Any, ...], int] = {}  # equal operations are computed once
    places: dict[int, int | tuple[int]] = {}

    def emit(name: str, inputs: Sequence[Any], numbers: Sequence[int] = ()) -> tuple[int]:
        return (found.setdefault((name, tuple(inputs), tuple(map(int, numbers))), len(found)),)

    def place(node: Any) -> int | tuple[int]:
        """Returns a node's place.

        An operation's is in a tuple, until the number of constants is known.
        """
        if isinstance(node, int):
            return node
        if id(node) in places:
            return places[id(node)]
        if isinstance(node, np.ndarray):
            equal = (x.dtype == node.dtype and np.array_equal(x, node) for x in constants)
            index = next((i for i, same in enumerate(equal) if same), len(constants))
            if index == len(constants):
                constants.append(node)
            places[id(node)] = arguments + index
        else:
            inputs = list(map(place, node.inputs))
            for name, numbers in _operations(node.equation, node.index):
                inputs = [emit(name, inputs, numbers)]
            places[id(node)] = inputs[0]
        return places[id(node)]

    last = _inlined(program, list(range(arguments)))[output]
    try:
        emit("reshape", [place(last)], program.out_avals[output].shape)
    except (NotImplementedError, RecursionError):
        return None
    first = arguments + len(constants)
    operations = [
        Operation(name, tuple(x if isinstance(x, int) else first + x[0] for x in inputs), numbers)
        for name, inputs, numbers in found
    ]
    return HostProgram(constants, operations)


def _inlined(program: ClosedJaxpr, arguments: list[Any]) -> list[Any]:
    known = dict(zip(program.jaxpr.invars, arguments, strict=True))
    known |= zip(program.jaxpr.constvars, map(np.asarray, program.consts), strict=True)

    def read(variable: Any) -> Any:
        literal = isinstance(variable, Literal)
        return np.asarray(variable.val, variable.aval.dtype) if literal else known[variable]

    for equation in program.jaxpr.eqns:
        inputs, count = list(map(read, equation.invars)), len(equation.outvars)
        if inner := equation.params.get(_CALLS.get(equation.primitive.name, "")):
            outputs = _inlined(inner, inputs)
        else:
            outputs = [_Result(equation, index, inputs) for index in range(count)]
        known |= zip(equation.outvars, outputs, strict=True)
    return list(map(read, program.jaxpr.outvars))


def _operations(equation: Any, index: int) -> list[tuple[str, Sequence[int]]]:
    """Returns our operations for one of JAX's, each reading the one before."""
    name, params = equation.primitive.name, equation.params
    inputs, out = [each.aval for each in equation.invars], equation.outvars[index].aval
    if not all(each.dtype in (np.float32, np.bool_) for each in (*inputs, out)):
        if name == "convert_element_type" and out.dtype == np.float32:
            return [("float32", ())]
        raise NotImplementedError
    if name in ("copy", "stop_gradient"):
        return []
    if name == "convert_element_type" and out.dtype == np.float32:
        return [("float32", ())] * (inputs[0].dtype != out.dtype)
    if name == "dot_general":
        plain = params["dimension_numbers"] == (((inputs[0].ndim - 1,), (0,)), ((), ()))
        if not plain or inputs[1].ndim > 2:
            raise NotImplementedError
    if name in _PLAIN:
        return [(name, ())]
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return [("reshape", out.shape)]
    if name == "broadcast_in_dim":
        sizes = dict(zip(params["broadcast_dimensions"], inputs[0].shape, strict=True))
        shape = tuple(sizes.get(axis, 1) for axis in range(out.ndim))
        return [("reshape", shape), ("broadcast", out.shape)][: 1 + (shape != out.shape)]
    if name == "split":
        starts = [0] * out.ndim
        starts[params["axis"]] = sum(params["sizes"][:index])
        return [("slice", np.ravel([starts, np.add(starts, out.shape)], "F").tolist())]
    if name == "slice" and set(params["strides"] or ()) <= {1}:
        return [
            ("slice", np.ravel([params["start_indices"], params["limit_indices"]], "F").tolist())
        ]
    own = {
        "transpose": "permutation",
        "concatenate": "dimension",
        "stack": "axis",
        "integer_pow": "y",
    }
    if name in _SHAPED and (key := own.get(name, "axes")) in params:
        return [(name, np.ravel(params[key]).tolist())]
    raise NotImplementedError
