"""Makes the C files and the ONNX model of a controller."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import jinja2
import numpy as np

from itpo_jax.control.embedded import Embedded, Memory, packed, unpacked
from itpo_jax.core.types import Array
from itpo_jax.deploy.programs import Arrays
from itpo_jax.envs.spaces import column_names
from itpo_jax.native import stablehlo
from itpo_jax.native.c import Writer
from itpo_jax.native.graph import FLOAT, Graph, Node, ordered

_SEED = jax.ShapeDtypeStruct((), np.uint32)


def _floats(size: int) -> Any:
    return jax.ShapeDtypeStruct((size,), np.float32)


def _input(like: Any) -> Node:
    return Node("input", (), like.shape, np.dtype(like.dtype))


def _nodes(
    graph: Graph, function: Callable[..., Any], weights: Arrays, inputs: Sequence[Node]
) -> list[Node]:
    """Returns the nodes of `function(weights, *inputs)`, in which the weights are constants."""

    def flat(*arrays: Array) -> list[Array]:
        return jax.tree.leaves(function(list(arrays[: len(weights)]), *arrays[len(weights) :]))

    return stablehlo.read(graph, flat, [*map(graph.constant, weights), *inputs])


def c_files(
    controller: Embedded, weights: Arrays, header: str, acts_first: bool
) -> tuple[str, str]:
    """Returns the text of the C file, and that of its header, which has this name."""
    spaces, goals, graph = controller.spaces, controller.interface.goals, Graph()
    leaves, structure = jax.tree.flatten(jax.eval_shape(controller.reset, weights, _SEED))
    memory = {f"m{index}": _input(each) for index, each in enumerate(leaves)}
    observation, action = _floats(spaces.observation_size), _floats(spaces.action_size)
    # Each call's method, its arguments and its results, by their fields in the struct.
    calls: dict[str, tuple[Callable[..., Any], dict[str, Any], list[str]]] = {
        "reset": (lambda w, _, seed: (controller.reset(w, seed),), {"seed": _SEED}, []),
        "restart": (controller.restart, {"seed": _SEED}, []),
        "applied": (controller.applied, {"action": action}, ["status"]),
        "inspect": (controller.inspect, {}, ["gains", "offsets", "status"]),
    }
    answers = {"observation": observation}, ["action", "status"]
    calls["answer"] = controller.answer if acts_first else controller.act, *answers
    if acts_first:
        calls["update"] = controller.update, {}, []
    if goals.size:
        calls["set_goal"] = controller.set_goal, {"goal": _floats(goals.size)}, ["status"]

    def flat(method: Callable[..., Any], weights: Arrays, *arrays: Array) -> Any:
        return method(
            weights, jax.tree.unflatten(structure, arrays[: len(leaves)]), *arrays[len(leaves) :]
        )

    inputs, outputs = {}, {}
    for name, (method, arguments, results) in calls.items():
        inputs[name] = memory | {field: _input(like) for field, like in arguments.items()}
        found = _nodes(graph, functools.partial(flat, method), weights, [*inputs[name].values()])
        outputs[name] = dict(zip([*memory, *results], found, strict=True))
    fields = _needed(memory, inputs, outputs)
    writer, bodies = Writer(), {}
    for name in calls:
        places = {node: f"s->{field}" for field, node in inputs[name].items()}
        targets = {f"s->{field}": x for field, x in outputs[name].items() if field in fields}
        bodies[name] = writer.body(places, targets)
    sizes = {
        field: ("float" if x.dtype == FLOAT else "uint32_t", x.size) for field, x in fields.items()
    }
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters["comment"] = _comment
    actions = spaces.action_names or column_names((("", spaces.action_size),), "action")
    given = {
        "header": header,
        "observations": column_names(spaces.layout),
        "actions": list(zip(actions, spaces.action_low, spaces.action_high, strict=True)),
        "goals": goals,
        "period": spaces.period,
        "fields": sizes,
        "scratch": writer.scratch,
        "source": writer.source(),
        "bodies": bodies,
    }
    source, declarations = (
        templates.get_template(f"controller.{x}.jinja").render(given) for x in "ch"
    )
    return source, declarations


def _needed(memory: dict[str, Node], inputs: Any, outputs: Any) -> dict[str, Node]:
    """Returns the struct's fields: all arguments and results, and the memory that those rest on."""
    fields = {k: x for each in (*inputs.values(), *outputs.values()) for k, x in each.items()}
    needed = fields.keys() - memory.keys()
    while True:
        read = set(ordered([x for own in outputs.values() for k, x in own.items() if k in needed]))
        more = {field for field, node in memory.items() if node in read and node.size}
        if more <= needed:
            return {field: x for field, x in fields.items() if field in needed}
        needed |= more


def _comment(name: str) -> str:
    """Returns a user's name as text that cannot end a C comment, or go on into the next line."""
    return "".join(x if x.isalnum() or x in " _.,:()[]%+-" else "_" for x in name)


def onnx_model(controller: Embedded, weights: Arrays) -> bytes:
    from itpo_jax.native import onnx_graph  # which needs the `onnx` extra

    like: Memory = jax.eval_shape(controller.reset, weights, _SEED)
    shapes = {
        "observation": _floats(controller.spaces.observation_size),
        "state": jax.eval_shape(packed, like),
        "seed": _SEED,
    }
    if size := controller.interface.goals.size:
        shapes["goal"] = _floats(size)

    def step(weights: Arrays, observation: Array, state: Array, seed: Array, *goal: Array) -> Any:
        first = packed(controller.reset(weights, seed))  # all but its key is constant
        memory = unpacked(jnp.where(state[0] == 0, first, state), like)
        if goal:
            memory, _ = controller.set_goal(weights, memory, *goal)
        memory, action, status = controller.act(weights, memory, observation)
        return action, packed(memory), status

    inputs = {name: _input(each) for name, each in shapes.items()}
    found = _nodes(Graph(), step, weights, list(inputs.values()))
    outputs = dict(zip(("action", "next_state", "status"), found, strict=True))
    doc = "One control step. A state of zeros starts an episode, with the seed."
    return bytes(onnx_graph.model_of(inputs, outputs, doc).SerializeToString())
