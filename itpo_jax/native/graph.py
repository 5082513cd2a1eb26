"""Defines a graph of a few kinds of array operation, which both writers read.

Equal operations are one node, and a node belongs to the innermost loop that it depends on. So
common work is done once, and work that does not change is moved out of loops.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np

Shape = tuple[int, ...]
FLOAT, BOOL = np.dtype(np.float32), np.dtype(bool)


def _divide(x: Any, y: Any) -> Any:
    return x / y if x.dtype == FLOAT else np.trunc(x / y)


def _shift(by: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x, y: np.where(y < 32, by(x.astype(np.uint32), y.astype(np.uint32) % 32), 0)


# StableHLO's names, with the comparisons' directions as names of their own.
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{x: getattr(np, x) for x in ("add", "subtract", "multiply", "maximum", "minimum", "power")},
    **{x: getattr(np, x) for x in ("abs", "sign", "floor", "ceil", "sqrt", "log", "tanh")},
    **{"negate": np.negative, "divide": _divide, "remainder": np.fmod, "atan2": np.arctan2},
    **{"exponential": np.exp, "exponential_minus_one": np.expm1, "log_plus_one": np.log1p},
    **{"sine": np.sin, "cosine": np.cos, "rsqrt": lambda x: 1 / np.sqrt(x)},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert},
    **{"shift_left": _shift(np.left_shift), "shift_right_logical": _shift(np.right_shift)},
    **{"EQ": np.equal, "NE": np.not_equal, "LT": np.less, "LE": np.less_equal},
    **{"GT": np.greater, "GE": np.greater_equal, "is_finite": np.isfinite},
    **{"select": np.where, "convert": lambda x: x, "bitcast_convert": lambda x: x.view(FLOAT)},
    "round_nearest_even": np.rint,
}


@dataclasses.dataclass(frozen=True, eq=False)
class Loop:
    """While a flag holds, the `carried` nodes take the values of `outputs`."""

    carried: Sequence["Node"]
    initial: Sequence["Node"]
    outputs: Sequence["Node"]
    first: "Node"  # the flag, for the initial values
    again: "Node"  # and for the outputs
    depth: int  # among the loops that it was written in, from 1


@dataclasses.dataclass(frozen=True, eq=False)
class Node:
    """A node is an array. `detail` depends on the operation.

    Details:
      constant: the array.
      broadcast: the input's axes in the output.
      transpose: the order of the axes.
      reduce: the elementwise operation, and the axes.
      slice: the starts, and the strides.
      concatenate: the axis.
      matmul: whether the second of [B, m, k] and [B, k, n] comes as [B, n, k].
      result: the `Loop`, and a place among its carried nodes.
    """

    op: str
    inputs: tuple["Node", ...]
    shape: Shape
    dtype: np.dtype[Any]
    detail: Any = None
    loops: int = 0  # a bit for the depth of each loop that it depends on
    known: bool = False  # it depends on constants alone

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def depth(self) -> int:
        return self.loops.bit_length()

    @property
    def is_table(self) -> bool:
        """Returns whether it is written out as numbers. A broadcast would be many equal ones."""
        return self.known and self.op != "broadcast"

    @functools.cached_property
    def value(self) -> np.ndarray:
        """Returns the array of a known node."""
        with np.errstate(all="ignore"):
            found = _evaluate(self, *(each.value for each in self.inputs))
            return np.asarray(found).astype(self.dtype).reshape(self.shape)


def _evaluate(node: Node, *inputs: Any) -> Any:
    detail = node.detail
    match node.op:
        case "constant":
            return detail
        case "reshape":
            return inputs[0]
        case "broadcast":
            sizes = dict(zip(detail, inputs[0].shape, strict=True))
            shape = [sizes.get(axis, 1) for axis in range(len(node.shape))]
            return np.broadcast_to(inputs[0].reshape(shape), node.shape)
        case "transpose":
            return inputs[0].transpose(detail)
        case "slice":
            cuts = zip(*detail, node.shape, strict=True)
            return inputs[0][tuple(slice(at, at + by * n, by) for at, by, n in cuts)]
        case "concatenate":
            return np.concatenate(inputs, detail)
        case "take":
            return inputs[0].ravel()[inputs[1]]
        case "reduce":
            ufunc: Any = ELEMENTWISE[detail[0]]
            return ufunc.reduce(inputs[0], detail[1], initial=inputs[1])
        case "matmul":
            return inputs[0] @ (inputs[1].swapaxes(1, 2) if detail else inputs[1])
    return ELEMENTWISE[node.op](*inputs)


class Graph:
    """A graph makes nodes, and returns the one that it has if that is equal."""

    def __init__(self) -> None:
        self._nodes: dict[Hashable, Node] = {}

    def constant(self, value: Any) -> Node:
        value = np.asarray(value)
        key = value.tobytes(), value.shape, value.dtype
        made = Node("constant", (), value.shape, value.dtype, value, known=True)
        return self._nodes.setdefault(key, made)

    def node(
        self,
        op: str,
        inputs: Sequence[Node],
        shape: Sequence[int],
        dtype: Any = None,
        detail: Hashable = None,
    ) -> Node:
        shape, dtype = tuple(map(int, shape)), np.dtype(dtype or inputs[-1].dtype)
        if not math.prod(shape):
            return self.constant(np.zeros(shape, dtype))
        if op in ("reshape", "broadcast", "slice", "convert") and inputs[0].shape == shape:
            if inputs[0].dtype == dtype:
                return inputs[0]
        elif op == "reshape" and inputs[0].op == "reshape":
            return self.reshape(inputs[0].inputs[0], shape)
        loops = functools.reduce(int.__or__, (each.loops for each in inputs))
        known = all(each.known for each in inputs) and not op.startswith("dynamic")
        made = Node(op, tuple(inputs), shape, dtype, detail, loops, known)
        return self._nodes.setdefault((op, made.inputs, shape, dtype, detail), made)

    def reshape(self, x: Node, shape: Sequence[int]) -> Node:
        return self.node("reshape", [x], shape)

    def filled(self, scalar: Node, shape: Sequence[int]) -> Node:
        return self.node("broadcast", [scalar], shape, detail=())

    def transpose(self, x: Node, order: Sequence[int]) -> Node:
        shape, long = [x.shape[axis] for axis in order], [i for i in order if x.shape[i] > 1]
        if long == sorted(long):
            return self.reshape(x, shape)
        return self.node("transpose", [x], shape, detail=tuple(order))

    def take(self, x: Node, places: np.ndarray) -> Node:
        """Returns the elements at these places of the flattened array."""
        if np.array_equal(places.ravel(), np.arange(x.size)):
            return self.reshape(x, places.shape)
        return self.node("take", [x, self.constant(np.int32(places))], places.shape, x.dtype)


def sources(node: Node) -> Sequence[Node]:
    """Returns the nodes that must be computed for this one."""
    if node.op == "result":
        loop = node.detail[0]
        return [*loop.initial, *loop.outputs, loop.first, loop.again]
    return () if node.is_table else node.inputs


def ordered(outputs: Sequence[Node]) -> Iterator[Node]:
    """Yields all that the outputs need, each after its sources."""
    seen, stack = set[Node](), [(node, False) for node in reversed(outputs)]
    while stack:
        node, ready = stack.pop()
        if ready:
            yield node
        elif node not in seen:
            seen.add(node)
            stack += [(node, True), *((each, False) for each in reversed(sources(node)))]


def schedule(outputs: Sequence[Node]) -> dict[Loop | None, list[Node | Loop]]:
    """Returns what runs, in order, in each loop's body and outside all loops."""
    order = {node: place for place, node in enumerate(ordered(outputs))}
    bodies: dict[Loop | None, list[Node | Loop]] = {}

    def fill(loop: Loop | None, wanted: Sequence[Node]) -> None:
        depth, found = loop.depth if loop else 0, dict[Node | Loop, None]()
        own, stack, seen = [], [(node, -1) for node in wanted], set[tuple[Node, int]]()
        # `free` lacks the bit of each inner loop through whose body a node was reached.
        while stack:
            node, free = stack.pop()
            if (node, free) in seen:
                continue
            seen.add((node, free))
            if not node.loops & ~free:
                if node.depth < depth:
                    continue
                own.append(node)
                free = -1
            if node.op == "result":
                inner = node.detail[0]
                within = free & ~(1 << inner.depth - 1)
                stack += [(each, free) for each in (*inner.initial, inner.first)]
                stack += [(each, within) for each in (*inner.outputs, inner.again)]
            else:
                stack += [(each, free) for each in sources(node)]
        for node in sorted(own, key=order.__getitem__):
            found[node.detail[0] if node.op == "result" else node] = None
        bodies[loop] = list(found)
        for each in found:
            if isinstance(each, Loop):
                fill(each, [*each.outputs, each.again])

    fill(None, outputs)
    return bodies
