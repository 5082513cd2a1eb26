"""An actor read from ONNX acts as ONNX Runtime does."""

import numpy as np
import onnx
import onnxruntime
import pytest
from onnx import helper, numpy_helper

import itpo_jax
from itpo_jax.data.actors import read_arrays
from itpo_jax.run.policies import imported
from tests.conftest import TINY

RNG = np.random.default_rng(0)
ARRAYS = {
    "mean": (1, 3),
    "w1": (8, 3),
    "b1": (8,),
    "w2": (8, 8),
    "b2": (8,),
    "w3": (1, 8),
    "b3": (1,),
}
ARRAYS = {name: np.float32(RNG.normal(size=shape) / 2) for name, shape in ARRAYS.items()}
ARRAYS |= {"std": np.float32([[1, 2, 5]]), "eps": np.float32(0.01), "top": np.float32(0.3)}
# rsl_rl's normaliser and layers, as PyTorch exports them, and then some rarer ones.
NODES = [
    ("Sub", "obs mean", "centred", {}),
    ("Add", "std eps", "scale", {}),
    ("Div", "centred scale", "z", {}),
    ("Gemm", "z w1 b1", "h1", {"transB": 1}),
    ("Elu", "h1", "a1", {"alpha": 0.7}),
    ("MatMul", "a1 w2", "product", {}),
    ("Add", "b2 product", "h2", {}),
    ("Sigmoid", "h2", "gate", {}),
    ("Mul", "h2 gate", "a2", {}),
    ("Gemm", "a2 w3 b3", "out", {"transB": 1}),
    ("Clip", "out  top", "actions", {}),
]


def saved(path, nodes=NODES):
    def vector(name, size):
        return [helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, [1, size])]

    made = [helper.make_node(op, given.split(" "), [out], **more) for op, given, out, more in nodes]
    arrays = [numpy_helper.from_array(np.asarray(x), name) for name, x in ARRAYS.items()]
    graph = helper.make_graph(made, "actor", vector("obs", 3), vector("actions", 1), arrays)
    onnx.save(
        helper.make_model(graph, opset_imports=[helper.make_opsetid("", 13)], ir_version=7), path
    )
    return path


def test_it_acts_as_the_runtime_does_and_only_its_layers_adapt(tmp_path):
    session = onnxruntime.InferenceSession(path := saved(tmp_path / "actor.onnx"))
    policy = imported(read_arrays(path), None, "usual")
    for s in np.float32(3 * RNG.normal(size=(30, 3))):
        expected = session.run(None, {"obs": s[None]})[0][0]
        np.testing.assert_allclose(policy.apply(policy.params, s), expected, atol=1e-5)
    assert sum(x.size for x in policy.params.values()) == 24 + 8 + 64 + 8 + 1


@pytest.mark.usefixtures("no_learning")
@pytest.mark.filterwarnings("ignore::itpo_jax.ItpoWarning")
def test_a_run_keeps_its_own_copy(pendulum_log, tmp_path):
    session = onnxruntime.InferenceSession(path := saved(tmp_path / "actor.onnx"))
    data, s = itpo_jax.load_dataset(pendulum_log, env="Pendulum-v1"), np.float32([0.6, -0.8, 1])
    run = itpo_jax.train(data, tmp_path / "run", policy=path, **TINY)
    path.unlink()
    found = itpo_jax.load_controller(run, leash=0).act(s)
    np.testing.assert_allclose(found, session.run(None, {"obs": s[None]})[0][0], atol=1e-5)


@pytest.mark.parametrize(
    ("last", "message"),
    [(("Add", "out h1", "actions", {}), "branches"), (("Erf", "out", "actions", {}), "a Erf")],
)
def test_another_network_is_refused(tmp_path, last, message):
    with pytest.raises(itpo_jax.ItpoError, match=message):
        read_arrays(saved(tmp_path / "actor.onnx", [*NODES[:-1], last]))


def test_a_damaged_file_is_refused(tmp_path):
    path = saved(tmp_path / "actor.onnx")
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(itpo_jax.ItpoError, match="Export it again"):
        read_arrays(path)
