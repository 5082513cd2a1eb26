"""Reads a JAX function into a graph. StableHLO has few operations, and keeps their meaning."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.mlir import ir, passmanager
from jax.extend.mlir.dialects import stablehlo

from itpo_jax.core.errors import ItpoError
from itpo_jax.native.graph import ELEMENTWISE, Graph, Loop, Node

_TYPES = {"f32": np.float32, "i32": np.int32, "ui32": np.uint32, "i1": bool}
# 64 bits appear only in counters, of which no high bit is set.
_TYPES |= {"i64": np.int32, "ui64": np.uint32}
_PASSES = (
    "builtin.module(stablehlo-refine-shapes, "
    "func.func(stablehlo-canonicalize-dynamism, chlo-legalize-to-stablehlo))"
)


def _unsupported(what: str) -> ItpoError:
    return ItpoError(
        f"This controller uses {what}, which has no translation to C or ONNX. Export it as .npz, "
        "or keep to the default planner, float32 and plain arithmetic in your own functions."
    )


def _type(value: Any) -> tuple[tuple[int, ...], np.dtype[Any]]:
    kind = ir.RankedTensorType(value.type)
    if str(kind.element_type) not in _TYPES:
        raise _unsupported(f"the type {kind.element_type}")
    return tuple(kind.shape), np.dtype(_TYPES[str(kind.element_type)])


def _combiner(op: Any) -> str:
    """Returns the one operation in the body of a reduction or a scatter, or "" if it has none."""
    *body, _ = op.regions[0].blocks[0].operations
    if len(body) > 1 or len(op.results) > 1:
        raise _unsupported("argmax, argmin or a reduction of its own")
    return str(body[0].name.removeprefix("stablehlo.")) if body else ""


def _known(indices: Node) -> np.ndarray:
    if not indices.known:
        raise _unsupported("an array of indices that depends on the data")
    return indices.value


def _places(x: Node) -> np.ndarray:
    return np.arange(x.size, dtype=np.int32).reshape(x.shape)


class _Reader:
    def __init__(self, graph: Graph, module: Any) -> None:
        self.graph, self.depth = graph, 0
        self.functions = {each.name.value: each for each in module.body.operations}

    def block(self, region: Any, arguments: Sequence[Node], outer: dict[Any, Node]) -> list[Node]:
        block = region.blocks[0]
        values = outer | dict(zip(block.arguments, arguments, strict=True))
        *body, last = block.operations
        for op in body:
            found = self._operation(op.operation, [values[x] for x in op.operands], values)
            values.update(zip(op.results, found, strict=True))
        return [values[x] for x in last.operands]

    def _operation(self, op: Any, inputs: list[Node], values: dict[Any, Node]) -> Sequence[Node]:
        name = op.name.removeprefix("stablehlo.")
        if name in ("func.call", "composite"):
            callee = op.attributes["callee" if name == "func.call" else "decomposition"]
            return self.block(self.functions[callee.value].regions[0], inputs, {})
        if name == "while":
            return self._loop(op, inputs, values)
        if name == "optimization_barrier":
            return inputs
        if name == "custom_call" and op.attributes["call_target_name"].value == "shape_assertion":
            return []
        if name == "case" and len(op.regions) == 2:
            return self._either(inputs[0], *(self.block(each, [], values) for each in op.regions))
        if name in ELEMENTWISE or name == "compare":
            if name == "compare":
                direction = op.attributes["comparison_direction"]
                name = stablehlo.ComparisonDirectionAttr(direction).value
            return [self._elementwise(name, inputs, *_type(op.result))]
        if not hasattr(self, f"op_{name}"):
            raise _unsupported(f"the operation {name}")
        return [getattr(self, f"op_{name}")(op, *inputs)]

    def _elementwise(
        self, name: str, inputs: Sequence[Node], shape: Any, dtype: Any = None
    ) -> Node:
        whole = [x if x.shape else self.graph.filled(x, shape) for x in inputs]
        return self.graph.node(name, whole, shape, dtype)

    def _either(self, index: Node, first: list[Node], second: list[Node]) -> list[Node]:
        flag = self.graph.node("EQ", [index, self.graph.constant(np.int32(0))], (), bool)
        pairs = zip(first, second, strict=True)
        return [self._elementwise("select", [flag, a, b], a.shape) for a, b in pairs]

    def _loop(self, op: Any, inputs: list[Node], values: dict[Any, Node]) -> list[Node]:
        test, body = op.regions
        pairs = zip(
            body.blocks[0].arguments, [*body.blocks[0].operations][-1].operands, strict=True
        )
        varying = [i for i, (given, returned) in enumerate(pairs) if given != returned]
        varying = [i for i in varying if inputs[i].size]
        (first,) = self.block(test, inputs, values)
        self.depth += 1
        bit, carried = 1 << self.depth - 1, list(inputs)
        for i in varying:
            # It belongs to this loop wherever that runs, and so to no loop around it.
            carried[i] = Node("carried", (), inputs[i].shape, inputs[i].dtype, i, bit)
        outputs = self.block(body, carried, values)
        (again,) = self.block(test, outputs, values)
        own, initial, ends = ([each[i] for i in varying] for each in (carried, inputs, outputs))
        loop = Loop(own, initial, ends, first, again, self.depth)
        self.depth -= 1
        loops = functools.reduce(int.__or__, (x.loops for x in (*inputs, *outputs, first, again)))
        results = list(inputs)
        for place, i in enumerate(varying):
            shape, dtype = inputs[i].shape, inputs[i].dtype
            results[i] = Node("result", (), shape, dtype, (loop, place), loops & ~bit)
        return results

    def op_constant(self, op: Any) -> Node:
        (shape, dtype), attribute = _type(op.result), op.attributes["value"]
        if attribute.is_splat:
            scalar = self.graph.constant(np.array(attribute.get_splat_value().value).astype(dtype))
            return self.graph.filled(scalar, shape)
        values = np.array(list(attribute) if dtype.kind == "b" else attribute)
        return self.graph.constant(values.astype(dtype).reshape(shape))

    def op_iota(self, op: Any) -> Node:
        (shape, dtype), axis = _type(op.result), op.attributes["iota_dimension"].value
        counted = self.graph.constant(np.arange(shape[axis], dtype=dtype))
        return self.graph.node("broadcast", [counted], shape, detail=(axis,))

    def op_clamp(self, op: Any, low: Node, x: Node, high: Node) -> Node:
        raised = self._elementwise("maximum", [x, low], x.shape)
        return self._elementwise("minimum", [raised, high], x.shape)

    def op_reshape(self, op: Any, x: Node) -> Node:
        return self.graph.reshape(x, _type(op.result)[0])

    def op_transpose(self, op: Any, x: Node) -> Node:
        return self.graph.transpose(x, list(op.attributes["permutation"]))

    def op_broadcast_in_dim(self, op: Any, x: Node) -> Node:
        shape, axes = _type(op.result)[0], list(op.attributes["broadcast_dimensions"])
        x = self.graph.transpose(x, np.argsort(axes).tolist())
        if x.size == math.prod(shape):
            return self.graph.reshape(x, shape)
        return self.graph.node("broadcast", [x], shape, detail=tuple(sorted(axes)))

    def op_slice(self, op: Any, x: Node) -> Node:
        detail = tuple(op.attributes["start_indices"]), tuple(op.attributes["strides"])
        (starts, strides), shape = detail, _type(op.result)[0]
        if x.op == "concatenate" and len(shape) == 1:  # the other parts may then be left out
            start = starts[0]
            for part in x.inputs:
                if 0 <= start <= part.size - strides[0] * shape[0]:
                    return self.graph.node("slice", [part], shape, detail=((start,), strides))
                start -= part.size
        return self.graph.node("slice", [x], shape, detail=detail)

    def op_reverse(self, op: Any, x: Node) -> Node:
        return self.graph.take(x, np.flip(_places(x), tuple(op.attributes["dimensions"])))

    def _joined(self, parts: Sequence[Node], axis: int) -> Node:
        shape = list(parts[0].shape)
        shape[axis] = sum(part.shape[axis] for part in parts)
        whole = [part for part in parts if part.size] or parts
        return self.graph.node("concatenate", whole, shape, detail=axis) if whole[1:] else whole[0]

    def op_concatenate(self, op: Any, *parts: Node) -> Node:
        return self._joined(parts, op.attributes["dimension"].value)

    def _with_filler(self, x: Node, filler: Node, places: np.ndarray) -> Node:
        """Takes from the flattened array, in which the places after its last are the filler's."""
        flat = [self.graph.reshape(each, [each.size]) for each in (x, filler)]
        return self.graph.take(self._joined(flat, 0), places)

    def op_pad(self, op: Any, x: Node, filler: Node) -> Node:
        names = ("edge_padding_low", "edge_padding_high", "interior_padding")
        widths = list(zip(*(op.attributes[name] for name in names), strict=True))
        if any(low < 0 or high < 0 or between for low, high, between in widths):
            return self._with_filler(x, filler, np.asarray(jax.lax.pad(_places(x), x.size, widths)))
        for axis, (low, high, _) in enumerate(widths):
            shapes = ([*x.shape[:axis], n, *x.shape[axis + 1 :]] for n in (low, high))
            before, after = (self.graph.filled(filler, shape) for shape in shapes)
            x = self._joined([before, x, after], axis)
        return x

    def op_gather(self, op: Any, x: Node, indices: Node) -> Node:
        own = stablehlo.GatherDimensionNumbers(op.attributes["dimension_numbers"])
        parts = [own.offset_dims, own.collapsed_slice_dims, own.start_index_map]
        parts += [own.operand_batching_dims, own.start_indices_batching_dims]
        numbers = jax.lax.GatherDimensionNumbers(*map(tuple, parts))
        sizes = tuple(op.attributes["slice_sizes"])
        places = jax.lax.gather(_places(x), _known(indices), numbers, sizes, mode="clip")
        return self.graph.take(x, np.asarray(places))

    def op_scatter(self, op: Any, x: Node, indices: Node, updates: Node) -> Node:
        own = stablehlo.ScatterDimensionNumbers(op.attributes["scatter_dimension_numbers"])
        parts = [own.update_window_dims, own.inserted_window_dims]
        parts += [own.scattered_dims_to_operand_dims]
        parts += [own.input_batching_dims, own.scatter_indices_batching_dims]
        numbers, combiner = jax.lax.ScatterDimensionNumbers(*map(tuple, parts)), _combiner(op)
        # Each round writes one of the updates that go to each place.
        waiting, nothing = _places(updates), np.full(x.shape, -1, np.int32)
        while (
            chosen := jax.lax.scatter_max(nothing, _known(indices), waiting, numbers)
        ).max() >= 0:
            written, places = self.graph.constant(chosen >= 0), np.maximum(chosen, 0)
            new = self.graph.take(updates, places)
            new = self.graph.node(combiner, [x, new], x.shape) if combiner else new
            x = self.graph.node("select", [written, new, x], x.shape)
            waiting = np.where(np.isin(waiting, chosen), -1, waiting)
        return x

    def op_dynamic_slice(self, op: Any, x: Node, *starts: Node) -> Node:
        return self.graph.node("dynamic_slice", [x, *starts], *_type(op.result))

    def op_dynamic_update_slice(self, op: Any, *inputs: Node) -> Node:
        return self.graph.node("dynamic_update_slice", inputs, *_type(op.result))

    def op_reduce(self, op: Any, x: Node, start: Node, *_: Node) -> Node:
        detail, shape = (_combiner(op), tuple(op.attributes["dimensions"])), _type(op.results[0])[0]
        if not x.size:
            return self.graph.filled(start, shape)
        if not detail[1]:
            return x
        return self.graph.node("reduce", [x, start], shape, detail=detail)

    def op_reduce_window(self, op: Any, x: Node, start: Node, *_: Node) -> Node:
        """Reads a cumulative sum or product, which is all that a controller has of these."""
        window, padding = tuple(op.attributes["window_dimensions"]), op.attributes["padding"]
        if _type(op.results[0])[0] != x.shape:
            raise _unsupported("pooling")
        widths = np.broadcast_to(np.array(padding), (len(window), 2))
        padded = np.pad(_places(x), widths, constant_values=x.size)
        places = np.lib.stride_tricks.sliding_window_view(padded, window).reshape(*x.shape, -1)
        detail = _combiner(op), (len(window),)
        windows = self._with_filler(x, start, places)
        return self.graph.node("reduce", [windows, start], x.shape, detail=detail)

    def op_dot_general(self, op: Any, x: Node, y: Node) -> Node:
        own, graph = (
            stablehlo.DotDimensionNumbers(op.attributes["dot_dimension_numbers"]),
            self.graph,
        )

        def arranged(z: Node, batch: list[int], summed: list[int], last: bool) -> Node:
            free = [axis for axis in range(len(z.shape)) if axis not in batch + summed]
            groups = (batch, free, summed) if last else (batch, summed, free)
            sizes = [math.prod(z.shape[axis] for axis in group) for group in groups]
            return graph.reshape(graph.transpose(z, [i for group in groups for i in group]), sizes)

        summed = own.rhs_contracting_dimensions
        x = arranged(x, own.lhs_batching_dimensions, own.lhs_contracting_dimensions, True)
        turned = bool(summed) and summed[-1] == len(y.shape) - 1
        y = arranged(y, own.rhs_batching_dimensions, summed, turned)
        if not x.size:
            return graph.filled(graph.constant(np.float32(0)), _type(op.result)[0])
        if x.dtype != np.float32:
            raise _unsupported("a product of matrices that are not float32")
        shape = *x.shape[:2], y.shape[1 if turned else 2]
        return graph.reshape(
            graph.node("matmul", [x, y], shape, detail=turned), _type(op.result)[0]
        )


def read(graph: Graph, function: Callable[..., Any], inputs: Sequence[Node]) -> list[Node]:
    """Returns the nodes of a function from arrays to a list of arrays."""
    shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in inputs]
    traced = jax.jit(function, keep_unused=True).trace(*shapes)
    module: Any = traced.lower(lowering_platforms=("cpu",)).compiler_ir("stablehlo")
    stablehlo.register_stablehlo_passes()
    with module.context:
        passmanager.PassManager.parse(_PASSES).run(module.operation)
        reader = _Reader(graph, module)
        return reader.block(reader.functions["main"].regions[0], inputs, {})
