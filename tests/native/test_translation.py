"""C and ONNX Runtime compute what JAX does, on functions that use every operation."""

import ctypes

import jax
import jax.numpy as jnp
import numpy as np
import onnx
import onnxruntime
import pytest

from itpo_jax import ItpoError
from itpo_jax.core.flow import solve, when
from itpo_jax.native import onnx_graph, stablehlo
from itpo_jax.native.c import Writer
from itpo_jax.native.graph import FLOAT, Graph, Node
from itpo_jax.native.loading import compile_c

W = np.random.default_rng(0).normal(size=(6, 93)).astype(np.float32)
ROWS = np.array([2, 0, 2, 1])


def rollout(x):
    def step(s, row):
        s = jnp.tanh(s @ W) @ W.T / 20 + row
        return s, jax.nn.silu(s).sum()

    return jax.lax.scan(step, x[0], x)[1].sum()


def swapping(x):
    """The loop's outputs are its inputs in another order, and one is read after it is written."""

    def turn(_, three):
        a, b, c = three
        return b, a[::-1], c.at[0].set(c[1] + a[0])

    return jnp.stack(jax.lax.fori_loop(0, 3, turn, (x[0], x[1], x[2])))


def nested(x):
    def outer(total, row):
        inner = jax.lax.fori_loop(0, 2, lambda i, y: y * row + x[i], total)
        apart = jax.lax.fori_loop(0, 3, lambda i, y: y + jnp.sin(x[i]), x[3])
        return when(row[0] > 0, lambda y: y + apart, inner), None

    return jax.lax.scan(outer, x[0], x)[0]


def noise(x):
    key = jax.random.fold_in(jax.random.key(7), jnp.int32(100 * jnp.abs(x[0, 0])))
    return jax.random.normal(jax.random.split(key)[1], (5, 3))


FUNCTIONS = {
    "arithmetic": lambda x: jnp.sign(x) * jnp.abs(x) ** 1.5 - x / 3 + jnp.floor(x) * jnp.ceil(x),
    "library": lambda x: jnp.expm1(x) + jnp.log1p(x * x) + jax.lax.rsqrt(1 + jnp.cos(x) ** 2),
    "angles": lambda x: jnp.arctan2(x, x[::-1]) + x % 0.7 + jnp.round(3 * x),
    "exponential": lambda x: jnp.exp(jnp.append(30 * x, jnp.array([-100.0, 100.0]) + x[0, 0])),
    "not finite": lambda x: jnp.stack(
        [y := jnp.log(x), jnp.isfinite(y), jnp.fmax(y, 0), jnp.maximum(y, 0), y != y]
    ),
    "integers": lambda x: (
        (n := jnp.int32(9 * x)) // 4 + n % 3 + jnp.abs(n).clip(2, 7) * ((n > 0) ^ (n < 3))
    ),
    "views": lambda x: jnp.pad(x.T[::2, 1:], ((1, 0), (0, 2))).reshape(5, 4) + x[ROWS, 1],
    "scatter": lambda x: x.at[ROWS, 2].add(x[0, :4]).at[1].set(x[3]),
    "slope of slices": jax.grad(lambda x: jnp.square(x[ROWS]).sum() + x[::2, ::3].prod()),
    "reductions": lambda x: jnp.hstack(
        [x.max(0), x.min(1), (x > 1).any(1), (x @ W)[:, :64].sum(1), x.cumsum(1)[2]]
    ),
    "products": lambda x: jnp.einsum("bik,bjk->bji", *[(x @ W)[:, :90].reshape(4, 2, 45)] * 2) / 99,
    "no axes": lambda x: jnp.square(x[0, 0]).sum(),
    "parts": lambda x: jnp.stack([jnp.append(x[0], x[1])[a : a + 3] for a in (1, 5, 7)]),
    "solving": lambda x: solve(x @ x.T + jnp.eye(4), x),
    "branch": lambda x: jax.lax.cond(x[0, 0] > 0, jnp.sin, jnp.square, x[jnp.int32(9 * x[1, 1])]),
    "backpropagation": jax.grad(rollout),
    "swapping": swapping,
    "nested": nested,
    "noise": noise,
}


def flat(x):
    return [jnp.float32(function(x)).ravel() for function in FUNCTIONS.values()]


@pytest.fixture(scope="module")
def nodes():
    x = Node("input", (), (4, 6), FLOAT)
    return x, stablehlo.read(Graph(), flat, [x])


def in_c(x, outputs, folder):
    writer, edges = Writer(), np.cumsum([0, *(each.size for each in outputs)])
    body = writer.body(
        {x: "s->x"}, {f"(s->out + {at})": y for at, y in zip(edges, outputs, strict=False)}
    )
    sizes = writer.scratch
    (folder / "f.c").write_text(
        "#include <math.h>\n#include <stdint.h>\n"
        f"typedef struct {{ float x[24], out[{edges[-1]}], floats[{sizes['floats']}]; "
        f"uint32_t words[{sizes['words']}]; }} itpo_state;\n"
        f"{writer.source()}\nvoid run(itpo_state *s) {{ {body} }}"
    )
    compile_c("-O1", "-Wall", "-Werror", "-shared", "-fPIC", folder / "f.c", "-o", folder / "f.so")
    library = ctypes.CDLL(str(folder / "f.so"))

    def run(value):
        memory = np.full(24 + edges[-1] + sizes.total(), np.nan, np.float32)
        memory[:24] = value.ravel()
        library.run(ctypes.c_void_p(memory.ctypes.data))
        return np.split(memory[24:], edges[1:])[:-1]

    return run


def in_onnx(x, outputs, folder):
    model = onnx_graph.model_of({"in": x}, dict(zip(FUNCTIONS, outputs, strict=True)), "")
    onnx.checker.check_model(model, full_check=True)
    session = onnxruntime.InferenceSession(model.SerializeToString())
    return lambda value: session.run(None, {"in": value})


@pytest.mark.parametrize("translated", [in_c, in_onnx])
def test_every_function_on_random_arrays(nodes, translated, tmp_path):
    run, reference = translated(*nodes, tmp_path), jax.jit(flat)
    for x in np.random.default_rng(1).normal(size=(20, 4, 6)).astype(np.float32):
        for name, found, expected in zip(FUNCTIONS, run(x), reference(x), strict=True):
            np.testing.assert_allclose(found, expected, 2e-4, 1e-4, err_msg=name)


@pytest.mark.parametrize("function", [jnp.sort, jnp.argmax, lambda x: x[jnp.int32(x)]])
def test_what_has_no_translation_is_named(function):
    with pytest.raises(ItpoError, match="no translation to C or ONNX"):
        stablehlo.read(Graph(), lambda x: [function(x)], [Node("input", (), (3,), FLOAT)])
