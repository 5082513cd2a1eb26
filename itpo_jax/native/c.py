"""Writes graphs as C99 with no heap and no globals. Every array has a fixed place in one struct.

An elementwise operation that is read once is not stored, but becomes part of its reader's loop.
"""

import collections
import dataclasses
import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from itpo_jax.native import c_memory
from itpo_jax.native.c_memory import Line
from itpo_jax.native.c_operations import expression, literal
from itpo_jax.native.graph import ELEMENTWISE, FLOAT, Loop, Node, ordered, schedule, sources

_VIEWS = ("broadcast", "transpose", "slice", "reshape")
_STATEMENTS = 24  # in one function: a compiler's time grows faster than a function's length
_LANES = 16
Index = Sequence[str]


def _linear(shape: Sequence[int], index: Index) -> str:
    terms = [
        place if (stride := math.prod(shape[axis + 1 :])) == 1 else f"{stride}*({place})"
        for axis, place in enumerate(index)
        if place != "0"
    ]
    return " + ".join(terms) or "0"


def _each(shape: Sequence[int], letter: str = "i") -> tuple[str, list[str]]:
    """Returns the heads of the loops over an array, and the index."""
    index = [f"{letter}{axis}" if size > 1 else "0" for axis, size in enumerate(shape)]
    pairs = zip(index, shape, strict=True)
    return "".join(f"EACH({place}, {size}) " for place, size in pairs if size > 1), index


def _keeps_order(node: Node) -> bool:
    """Returns whether a reshape only adds or removes axes of length 1."""
    return [n for n in node.shape if n > 1] == [n for n in node.inputs[0].shape if n > 1]


@dataclasses.dataclass
class Writer:
    """A writer collects the tables and the functions of one file."""

    tables: dict[tuple[bytes, np.dtype], str] = dataclasses.field(default_factory=dict)
    pieces: list[str] = dataclasses.field(default_factory=list)
    scratch: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)

    def table(self, value: np.ndarray) -> str:
        return self.tables.setdefault((value.tobytes(), value.dtype), f"table{len(self.tables)}")

    def body(self, places: Mapping[Node, str], targets: Mapping[str, Node]) -> str:
        """Returns statements that compute the targets, each named by where it goes.

        `places` has the array of each input. All are reached through `s`, the struct.
        """
        lines, sizes = c_memory.placed(_Function(self, places, targets).lines)
        self.scratch |= sizes
        return self._split(iter(lines))

    def _split(self, lines: Iterator[Line]) -> str:
        """Moves the statements up to a loop's end into functions, and returns the calls."""
        statements = []
        while (line := next(lines, None)) and not line.closes:
            statements.append(f"{line.text} {self._split(lines)} }}" if line.opens else line.text)
        calls = []
        for at in range(0, len(statements), _STATEMENTS):
            name, text = f"part{len(self.pieces)}", "\n  ".join(statements[at : at + _STATEMENTS])
            self.pieces.append(f"static SEPARATE void {name}(itpo_state *s) {{\n  {text}\n}}")
            calls.append(f"{name}(s);")
        return " ".join(calls)

    def source(self) -> str:
        """Returns all that the bodies call."""
        parts = [(Path(__file__).parent / "kernels.c").read_text()]
        read = set(re.findall(r"table\d+", "".join(self.pieces)))
        for (raw, dtype), name in (each for each in self.tables.items() if each[1] in read):
            numbers = [literal(x) for x in np.frombuffer(raw, dtype)]
            rows = (", ".join(numbers[at : at + 8]) for at in range(0, len(numbers), 8))
            kind = "float" if dtype == FLOAT else "uint32_t"
            parts.append(f"static const {kind} {name}[] ALIGNED = {{\n" + ",\n".join(rows) + "};")
        return "\n".join([*parts, *self.pieces])


class _Function:
    def __init__(self, writer: Writer, places: Mapping[Node, str], targets: Mapping[str, Node]):
        self.writer, self.arrays, self.lines = writer, dict(places), list[Line]()
        self.numbers = itertools.count()
        targets = {name: x for name, x in targets.items() if x.size and places.get(x) != name}
        self.bodies = schedule(outputs := list(targets.values()))
        self._choose_stored(outputs)
        self._run(None)
        self._assign(targets)

    def _choose_stored(self, outputs: Sequence[Node]) -> None:
        nodes, loops = list(ordered(outputs)), [loop for loop in self.bodies if loop]
        self.uses = collections.Counter(outputs)
        self.uses.update(x for node in nodes if node.op != "result" for x in sources(node))
        self.uses.update(x for each in loops for x in (*each.initial, *each.outputs, each.again))
        self.stored: set[Node] = set()
        self.carries = {
            x: y for each in loops for x, y in zip(each.carried, each.outputs, strict=True)
        }

        def store(node: Node, whole: bool = False) -> None:
            """Makes the node cheap to read again, or with `whole` one array in order."""
            if node.op == "reshape" or (node.op in _VIEWS and not whole):
                if not node.is_table:
                    store(node.inputs[0], whole)
            else:
                self.stored.add(node)

        for node in nodes:
            if node.is_table:
                continue
            if self.uses[node] > 1 or node.op not in (*ELEMENTWISE, *_VIEWS, "take"):
                store(node)
            for each in node.inputs:
                if node.op in ("matmul", "take") or (
                    node.op == "reshape" and not _keeps_order(node)
                ):
                    store(each, whole=True)
                elif node.op == "broadcast" or each.depth < node.depth:
                    store(each)
        for node in (*outputs, *(x for each in loops for x in each.outputs)):
            store(node)
        for loop in loops:
            store(loop.again)

    def _array(self, node: Node) -> str | None:
        """Returns the name of the node's elements in order, if they are stored."""
        if node.is_table:
            return self.writer.table(node.value)
        return self._array(node.inputs[0]) if node.op == "reshape" else self.arrays.get(node)

    def _at(self, node: Node, index: Index) -> str:
        """Returns the expression for one element."""
        if node.known and (node.value == node.value.flat[0]).all():
            return literal(node.value.flat[0])
        if array := self._array(node):
            return f"{array}[{_linear(node.shape, index)}]"
        return self._computed(node, index)

    def _computed(self, node: Node, index: Index) -> str:
        x, detail = node.inputs[0], node.detail
        match node.op:
            case "reshape":
                long = iter(place for place, n in zip(index, node.shape, strict=True) if n > 1)
                return self._at(x, [next(long) if n > 1 else "0" for n in x.shape])
            case "broadcast":
                pairs = zip(detail, x.shape, strict=True)
                return self._at(x, [index[axis] if n > 1 else "0" for axis, n in pairs])
            case "transpose":
                return self._at(x, [index[detail.index(axis)] for axis in range(len(detail))])
            case "slice":
                cuts = zip(index, *detail, strict=True)
                return self._at(x, [f"{at} + {by}*({place})" for place, at, by in cuts])
            case "take":
                return f"{self._array(x)}[{self._at(node.inputs[1], index)}]"
            case "dynamic_slice":
                return self._at(x, self._moved(index, node.inputs[1:], x, node))
        operands = [self._at(each, index) for each in node.inputs]
        return expression(node.op, node.inputs[-1].dtype, node.dtype, operands)

    def _moved(self, index: Index, starts: Sequence[Node], whole: Node, part: Node) -> Index:
        room = np.subtract(whole.shape, part.shape)
        return [
            f"{place} + clamped({self._at(start, [])}, {last})" if last else place
            for place, start, last in zip(index, starts, room, strict=True)
        ]

    def _new(self, node: Node) -> str:
        return c_memory.array(next(self.numbers), node.dtype, node.size)

    def _say(self, text: str) -> None:
        self.lines.append(Line(text))

    def _copy(self, array: str, node: Node, shape: Sequence[int] = (), shift: Index = ()) -> None:
        """Writes the node into an array of this shape, at `shift`."""
        heads, index = _each(node.shape)
        place = _linear(shape or node.shape, shift or index)
        self._say(f"{heads}{array}[{place}] = {self._at(node, index)};")

    def _assign(self, targets: Mapping[str, Node]) -> None:
        """Writes each node to its array, as if all at once."""
        targets = {array: x for array, x in targets.items() if self._array(x) != array}
        for array, node in targets.items():
            read = self._at(node, _each(node.shape)[1])
            if any(f"{other}[" in read for other in targets):
                self._copy(kept := self._new(node), node)
                targets[array] = Node("input", (), node.shape, node.dtype)
                self.arrays[targets[array]] = kept
        for array, node in targets.items():
            self._copy(array, node)

    def _run(self, loop: Loop | None) -> None:
        for each in self.bodies[loop]:
            if isinstance(each, Loop):
                self._loop(each)
            elif each in self.stored and not each.is_table and each not in self.arrays:
                self.arrays[each] = self._store(each)

    def _loop(self, loop: Loop) -> None:
        arrays = [self._new(node) for node in loop.carried]
        self.arrays |= zip(loop.carried, arrays, strict=True)
        self._assign(dict(zip(arrays, loop.initial, strict=True)))
        self._copy(flag := self._new(loop.first), loop.first)
        self.lines.append(Line(f"while ({flag}[0]) {{", opens=True))
        self._run(loop)
        self._copy(flag, loop.again)
        self._assign(dict(zip(arrays, loop.outputs, strict=True)))
        self.lines.append(Line("}", closes=True))
        for node in self.uses:
            if node.op == "result" and node.detail[0] is loop:
                self.arrays[node] = arrays[node.detail[1]]

    def _store(self, node: Node) -> str:
        x, (heads, index) = node.inputs[0], _each(node.shape)
        # A loop that fills an array piece by piece does so in place.
        in_place = self.carries.get(x) is node and self.uses[x] == self.uses[node] == 1
        array = (
            self.arrays[x] if in_place and node.op == "dynamic_update_slice" else self._new(node)
        )
        if node.op == "dynamic_update_slice":
            part, starts = node.inputs[1], node.inputs[2:]
            if not in_place:
                self._copy(array, x)
            self._copy(array, part, x.shape, self._moved(_each(part.shape)[1], starts, x, part))
        elif node.op == "concatenate":
            sizes = (part.shape[node.detail] for part in node.inputs)
            for part, at in zip(node.inputs, itertools.accumulate(sizes, initial=0), strict=False):
                shift = _each(part.shape)[1]
                shift[node.detail] = f"{at} + {shift[node.detail]}"
                self._copy(array, part, node.shape, shift)
        elif node.op == "matmul":
            self._multiply(array, node)
        elif node.op == "reduce":
            self._reduce(array, node)
        else:
            self._say(
                f"{heads}{array}[{_linear(node.shape, index)}] = {self._computed(node, index)};"
            )
        return array

    def _multiply(self, array: str, node: Node) -> None:
        (x, y), (batch, m, n), k = node.inputs, node.shape, node.inputs[0].shape[2]
        kernel, right = "turned_product" if node.detail else "product", self._array(y)
        if node.detail and y.known and n >= _LANES:  # the other kernel needs no sum across lanes
            kernel, right = "product", self.writer.table(y.value.swapaxes(1, 2))
        places = f"{self._array(x)} + b*{m * k}, {right} + b*{k * n}, {array} + b*{m * n}"
        self._say(f"EACH(b, {batch}) {kernel}({m}, {k}, {n}, {places});")

    def _reduce(self, array: str, node: Node) -> None:
        (x, start), (op, axes) = node.inputs, node.detail
        kept = [axis for axis in range(len(x.shape)) if axis not in axes]
        index, kind = _each(x.shape)[1], "float" if x.dtype == FLOAT else "uint32_t"
        out = f"{array}[{_linear(node.shape, [index[axis] for axis in kept])}]"

        def heads(some: Sequence[int]) -> str:
            return _each([n if axis in some else 1 for axis, n in enumerate(x.shape)])[0]

        def added(total: str, term: str) -> str:
            return f"{total} = {expression(op, x.dtype, x.dtype, [total, term])};"

        first, last = self._at(start, []), max(axes, key=lambda axis: (x.shape[axis] > 1, axis))
        if x.shape[last] % _LANES or math.prod(x.shape[last + 1 :]) > 1:
            self._say(f"{heads(kept)}{out} = {first};")
            self._say(f"{heads(range(len(x.shape)))}{added(out, self._at(x, index))}")
            return
        # C may not reorder a sum, so several run side by side, as a vector does.
        index[last] = f"{_LANES}*block + lane"
        each = f"EACH(block, {x.shape[last] // _LANES}) EACH(lane, LANES) "
        self._say(
            f"{heads(kept)}{{ {kind} lanes[LANES]; EACH(lane, LANES) lanes[lane] = {first}; "
            f"{heads([axis for axis in axes if axis != last])}{each}"
            f"{added('lanes[lane]', self._at(x, index))} "
            f"{out} = {first}; EACH(lane, LANES) {added(out, 'lanes[lane]')} }}"
        )
