"""Writes a graph as an ONNX model. Every integer is an int64, and unsigned ones are wrapped."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from itpo_jax.native.graph import BOOL, FLOAT, Loop, Node, ordered, schedule

_OPSET, _IR_VERSION = 18, 8
_SAME = {
    **{"add": "Add", "subtract": "Sub", "multiply": "Mul", "divide": "Div", "power": "Pow"},
    **{"maximum": "Max", "minimum": "Min", "negate": "Neg", "exponential": "Exp"},
    **{x: x.capitalize() for x in ("abs", "sign", "floor", "ceil", "sqrt", "log", "tanh")},
    **{"sine": "Sin", "cosine": "Cos", "round_nearest_even": "Round", "select": "Where"},
    **{"EQ": "Equal", "LT": "Less", "LE": "LessOrEqual", "GT": "Greater", "GE": "GreaterOrEqual"},
}
_LOGICAL = {"and": "And", "or": "Or", "xor": "Xor", "not": "Not"}
_OF_FLAGS = _LOGICAL | {
    "add": "Or",
    "maximum": "Or",
    "multiply": "And",
    "minimum": "And",
    "NE": "Xor",
}
_REDUCTIONS = {"add": "Sum", "multiply": "Prod", "maximum": "Max", "minimum": "Min"}
_REDUCTIONS |= {"or": "Max", "and": "Min"}


def _stored(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return dtype if dtype in (FLOAT, BOOL) else np.dtype(np.int64)


def _described(name: str, node: Node) -> onnx.ValueInfoProto:
    kind = helper.np_dtype_to_tensor_dtype(_stored(node.dtype))
    return helper.make_tensor_value_info(name, kind, node.shape)


class _Writer:
    def __init__(self, inputs: Mapping[str, Node], outputs: Sequence[Node]) -> None:
        self.names = {node: name for name, node in inputs.items()}
        self.tables: dict[Any, onnx.TensorProto] = {}
        self.bodies, self.numbers = schedule(outputs), itertools.count()
        self.results = [node for node in ordered(outputs) if node.op == "result"]
        self.nodes: list[onnx.NodeProto] = []

    def _name(self) -> str:
        return f"x{next(self.numbers)}"

    def table(self, value: Any) -> str:
        value = np.asarray(value)
        value = value.astype(FLOAT if value.dtype.kind == "f" else _stored(value.dtype))
        key = value.tobytes(), value.shape, value.dtype
        return self.tables.setdefault(key, numpy_helper.from_array(value, self._name())).name

    def of(self, node: Node) -> str:
        return self.table(node.value) if node.is_table else self.names[node]

    def op(self, kind: str, *inputs: Any, **attributes: Any) -> str:
        """Adds an operation on names and numbers, and returns the name of its output."""
        names = [x if isinstance(x, str) else self.table(x) for x in inputs]
        self.nodes.append(helper.make_node(kind, names, [out := self._name()], **attributes))
        return out

    def cast(self, x: str, dtype: Any) -> str:
        return self.op("Cast", x, to=helper.np_dtype_to_tensor_dtype(np.dtype(dtype)))

    def graph(self, loop: Loop | None, inputs: Any, outputs: Mapping[str, Node]) -> onnx.GraphProto:
        outer, self.nodes = self.nodes, []
        for each in self.bodies[loop]:
            if isinstance(each, Loop):
                self._loop(each)
            elif each.inputs and not each.is_table:
                self.names[each] = self._operation(each, *map(self.of, each.inputs))
        self.nodes += [helper.make_node("Identity", [self.of(x)], [y]) for y, x in outputs.items()]
        nodes, self.nodes = self.nodes, outer
        ends = list(itertools.starmap(_described, outputs.items()))
        return helper.make_graph(nodes, self._name(), inputs, ends)

    def _loop(self, loop: Loop) -> None:
        given = [Node("input", (), (), np.dtype(np.int32)), Node("input", (), (), BOOL)]
        self.names |= {node: self._name() for node in (*given, *loop.carried)}
        inputs = [_described(self.names[node], node) for node in (*given, *loop.carried)]
        body = self.graph(loop, inputs, {self._name(): x for x in (loop.again, *loop.outputs)})
        names = [self._name() for _ in loop.carried]
        first = ["", *map(self.of, (loop.first, *loop.initial))]
        self.nodes.append(helper.make_node("Loop", first, names, body=body))
        self.names |= {x: names[x.detail[1]] for x in self.results if x.detail[0] is loop}

    def _operation(self, node: Node, x: str, *rest: str) -> str:
        op, detail, shape, before = self.op, node.detail, node.shape, node.inputs[0].shape
        match node.op:
            case "reshape":
                return op("Reshape", x, np.array(shape, int))
            case "broadcast":
                sizes = dict(zip(detail, before, strict=True))
                return op(
                    "Expand", op("Reshape", x, [sizes.get(i, 1) for i in range(len(shape))]), shape
                )
            case "transpose":
                return op("Transpose", x, perm=detail)
            case "slice":
                ends = np.add(detail[0], np.multiply(detail[1], shape))
                return op("Slice", x, detail[0], ends, np.arange(len(shape)), detail[1])
            case "concatenate":
                return op("Concat", x, *rest, axis=detail)
            case "take":
                return op("Gather", op("Reshape", x, [-1]), rest[0])
            case "matmul":
                return op(
                    "MatMul", x, op("Transpose", rest[0], perm=[0, 2, 1]) if detail else rest[0]
                )
            case "reduce":
                whole = self.cast(x, np.int64) if node.dtype == BOOL else x
                total = op(f"Reduce{_REDUCTIONS[detail[0]]}", whole, detail[1], keepdims=0)
                return self.cast(total, _stored(node.dtype))
            case "dynamic_slice":
                starts = self._starts(rest, np.subtract(before, shape))
                return op("Slice", x, starts, op("Add", starts, shape))
            case "dynamic_update_slice":
                part = node.inputs[1].shape
                starts = self._starts(rest[1:], np.subtract(shape, part))
                places = op("Add", np.moveaxis(np.indices(part), 0, -1), starts)
                return op("ScatterND", x, places, rest[0])
        found = self._elementwise(node, x, *rest)
        return op("BitwiseAnd", found, 2**32 - 1) if node.dtype == np.uint32 else found

    def _starts(self, starts: Sequence[str], room: np.ndarray) -> str:
        joined = self.op("Concat", *(self.op("Reshape", x, [1]) for x in starts), axis=0)
        return self.op("Min", self.op("Max", joined, 0 * room), room)

    def _elementwise(self, node: Node, *inputs: str) -> str:
        op, name, given, x, y = self.op, node.op, node.inputs[-1].dtype, inputs[0], inputs[-1]
        if given == BOOL and name == "select":
            return op("Or", op("And", x, inputs[1]), op("And", op("Not", x), y))
        if given == BOOL and name in _OF_FLAGS:
            return op(_OF_FLAGS[name], *inputs)
        if name in _LOGICAL:
            return op(f"Bitwise{_LOGICAL[name]}", *inputs)
        match name:
            case "convert":
                return self.cast(x, _stored(node.dtype))
            case "NE":
                return op("Not", op("Equal", x, y))
            case "is_finite":
                return op("Less", op("Abs", x), math.inf)
            case "rsqrt":
                return op("Reciprocal", op("Sqrt", x))
            case "log_plus_one":
                return op("Log", op("Add", x, 1.0))
            case "exponential_minus_one":
                return op("Sub", op("Exp", x), 1.0)
            case "remainder":
                return op("Mod", x, y, fmod=1)
            case "atan2":
                turn = op("Where", op("Less", x, 0.0), -math.pi, math.pi)
                return op(
                    "Add", op("Atan", op("Div", x, y)), op("Where", op("Less", y, 0.0), turn, 0.0)
                )
            case "shift_left" | "shift_right_logical":
                wide = (self.cast(each, np.uint64) for each in inputs)
                return self.cast(
                    op("BitShift", *wide, direction=name.split("_")[1].upper()), np.int64
                )
            case "bitcast_convert":  # of random bits, to a positive, normal number
                fraction = op("Div", self.cast(op("BitwiseAnd", x, 2**23 - 1), FLOAT), 2.0**23)
                power = op("Pow", 2.0, self.cast(op("Sub", op("Div", x, 2**23), 127), FLOAT))
                return op("Mul", op("Add", fraction, 1.0), power)
        return op(_SAME[name], *inputs)


def model_of(inputs: Mapping[str, Node], outputs: Mapping[str, Node], doc: str) -> onnx.ModelProto:
    writer = _Writer(inputs, list(outputs.values()))
    graph = writer.graph(None, list(itertools.starmap(_described, inputs.items())), outputs)
    graph.initializer.extend(writer.tables.values())
    opsets = [helper.make_opsetid("", _OPSET)]
    return helper.make_model(
        graph,
        opset_imports=opsets,
        ir_version=_IR_VERSION,
        producer_name="itpo-jax",
        doc_string=doc,
    )
