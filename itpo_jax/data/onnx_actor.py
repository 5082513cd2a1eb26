"""Reads an actor from ONNX, as Isaac Lab and rsl_rl save theirs: one chain of plain layers."""

import importlib.util
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from itpo_jax.core.errors import ItpoError, damage, require
from itpo_jax.core.memory import require_room

_PREFIX = "onnx."
_UNCHANGED = ("Identity", "Flatten", "Reshape", "Squeeze", "Unsqueeze", "Cast")
# A step of the chain is one of these, with one array.
STEPS: dict[str, Callable[[Any, Any], Any]] = {
    **{"kernel": jnp.matmul, "bias": jnp.add},  # these two are adapted
    **{"Add": jnp.add, "Sub": jnp.subtract, "Mul": jnp.multiply, "Div": jnp.divide},
    **{"Max": jnp.maximum, "Min": jnp.minimum, "Elu": jax.nn.elu, "LeakyRelu": jax.nn.leaky_relu},
    "Relu": lambda x, _: jax.nn.relu(x),
    "Tanh": lambda x, _: jnp.tanh(x),
    "Sigmoid": lambda x, _: jax.nn.sigmoid(x),
    "Selu": lambda x, _: jax.nn.selu(x),
    "Softplus": lambda x, _: jax.nn.softplus(x),
    "silu": lambda x, _: jax.nn.silu(x),
}
_ALPHAS = {"Elu": 1.0, "LeakyRelu": 0.01}
Step = tuple[str, np.ndarray]


def _steps(kind: str, given: list[Any], attributes: dict[str, Any]) -> Iterator[Step]:
    """Yields the steps of one node. Of its inputs, the chain's own is None."""
    first, *rest = given
    if kind == "Gemm" and first is None and not attributes.get("transA"):
        kernel = rest[0].T if attributes.get("transB") else rest[0]
        yield "kernel", attributes.get("alpha", 1) * kernel
        yield from (("bias", attributes.get("beta", 1) * bias.ravel()) for bias in rest[1:])
    elif kind == "MatMul" and first is None:
        yield "kernel", rest[0]
    elif kind == "Clip" and first is None:
        low, high = [*rest, np.array([]), np.array([])][:2]
        yield "Max", low.ravel() if low.size else np.array(attributes.get("min", -np.inf))
        yield "Min", high.ravel() if high.size else np.array(attributes.get("max", np.inf))
    elif kind in STEPS and rest and (first is None or kind not in ("Sub", "Div")):
        yield kind, (rest[0] if first is None else first).ravel()
    elif kind in STEPS and not rest:
        yield kind, np.array(attributes.get("alpha", _ALPHAS.get(kind, 0)))
    elif kind not in _UNCHANGED:
        raise ItpoError(_not_a_chain(f"a {kind}"))


def _not_a_chain(what: str) -> str:
    return (
        f"The ONNX actor is not one chain of dense layers, activations and scalings: it has {what}."
        " For another network, such as a recurrent one, use itpo_jax.Policy from Python."
    )


def _chain(graph: Any) -> list[Step]:
    """Returns the steps from the graph's input to its first output."""
    from onnx import helper, numpy_helper

    known = {each.name: numpy_helper.to_array(each) for each in graph.initializer}
    known[""] = np.array([])  # an input that is left out
    for node in graph.node:
        if node.op_type == "Constant":
            known[node.output[0]] = numpy_helper.to_array(node.attribute[0].t)
        elif node.op_type in ("Identity", "Add") and all(x in known for x in node.input):
            known[node.output[0]] = np.asarray(sum(known[x] for x in node.input))
    inputs = [each.name for each in graph.input if each.name not in known]
    require(len(inputs) == 1, _not_a_chain(f"{len(inputs)} inputs"))
    makers, name, steps = (
        {x: n for n in graph.node for x in n.output},
        graph.output[0].name,
        list[Step](),
    )
    while name != inputs[0]:
        node = makers.pop(name)
        own = node.input[:1] if node.op_type in _UNCHANGED else node.input
        varying = [x for x in own if x not in known]
        gates = [x for x in varying if x in makers and makers[x].op_type == "Sigmoid"]
        if node.op_type == "Mul" and gates and {*varying} == {gates[0], *makers[gates[0]].input}:
            name, steps = makers[gates[0]].input[0], [("silu", np.array(0)), *steps]
            continue
        require(len(varying) == 1, _not_a_chain(f"branches that meet in a {node.op_type}"))
        attributes = {each.name: helper.get_attribute_value(each) for each in node.attribute}
        name, steps = (
            varying[0],
            [*_steps(node.op_type, list(map(known.get, own)), attributes), *steps],
        )
    return steps


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """Returns the chain's arrays, each named for its place and its step."""
    require(
        importlib.util.find_spec("onnx") is not None,
        "An .onnx file needs itpo-jax's `onnx` extra. Install it.",
    )
    import onnx

    require_room(path.stat().st_size)
    with damage(path, "Export it again."):
        steps = _chain(onnx.load(path).graph)
    return {f"{_PREFIX}{i}.{kind}": np.array(x, np.float32) for i, (kind, x) in enumerate(steps)}


def is_chain(arrays: dict[str, np.ndarray]) -> bool:
    return bool(arrays) and all(name.startswith(_PREFIX) for name in arrays)


def steps_of(arrays: dict[str, np.ndarray]) -> list[Step]:
    named = sorted((int(name.split(".")[1]), name.split(".")[2], name) for name in arrays)
    return [(kind, arrays[name]) for _, kind, name in named]
