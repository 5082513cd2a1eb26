"""The fast code against plain code, and the benchmark's own working. Nothing here is timed."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from itpo_jax import load_controller
from itpo_jax.commands.benchmark import baseline, paper_sizes, timing
from itpo_jax.commands.benchmark import command as benchmark
from itpo_jax.commands.benchmark.subjects import Bench, first_observation
from itpo_jax.control.model import WithCritic
from itpo_jax.data.generate import generated

KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    home = tmp_path_factory.mktemp("benchmark")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(generated, "ROWS", 300)
        patch.setenv("ITPO_CACHE_DIR", str(home / "cache"))
        yield Bench(home, rounds=1, quick=True, d3rlpy=None)


@pytest.fixture(scope="module")
def plain(bench):
    """Weights large enough for the dynamics to matter, noise, and the baseline's gradient."""
    run = bench.paper_run()
    flat, unravel = ravel_pytree(WithCritic.load(run, "diffusion"))
    trained = unravel(flat + 0.15 * jnp.abs(jax.random.normal(KEY, flat.shape)) * jnp.sign(flat))
    # The baseline is for the paper's ReBRAC, which reads raw states.
    trained = trained.replace(agent=trained.agent.replace(states=unravel(flat).agent.states))
    s, noise = first_observation(run), jax.random.normal(KEY, (130, 3, 1, 11))
    gradient = jax.jit(lambda actor, z: baseline.gradient(run.settings, 10, actor, trained, s, z))
    expected, other = (ravel_pytree(gradient(trained.agent.actor, z))[0] for z in (noise, -noise))
    assert jnp.linalg.norm(expected - other) > 0.01 * jnp.linalg.norm(expected)
    return (run, trained, s, noise), expected


def tuned(inputs, **settings):
    run, *arrays = inputs
    found = jax.jit(lambda *arrays: paper_sizes.tuned_gradient(run, *arrays, **settings))(*arrays)
    return ravel_pytree(found)[0]


@pytest.mark.parametrize("chunk", [0, 65, 48])
@pytest.mark.slow
def test_the_tuned_gradient_equals_the_baselines(plain, chunk):
    inputs, expected = plain
    assert jnp.linalg.norm(tuned(inputs, chunk=chunk) - expected) < 1e-4 * jnp.linalg.norm(expected)


def test_bfloat16_changes_the_gradient_only_a_little(plain):
    inputs, expected = plain
    error = jnp.linalg.norm(tuned(inputs, precision="bfloat16") - expected)
    assert 2e-5 < error / jnp.linalg.norm(expected) < 0.05


def test_a_controllers_action_equals_the_baselines(bench):
    run = bench.paper_run()
    trained, s = WithCritic.load(run, "diffusion"), first_observation(run)
    noise = jax.random.normal(jax.random.split(KEY)[1], (6, 2, 1, 11))
    actor = trained.agent.actor
    _, expected = jax.jit(lambda: baseline.step(run.settings, 4, 0.5, actor, trained, s, noise))()
    assert np.abs(expected - baseline.policy(actor, s)).max() > 1e-3
    settings = {"sampler": "diffusion", "update": "paper", "H": 2, "K": 4, "M": 6, "eta": 0.5}
    np.testing.assert_allclose(load_controller(run.path, **settings).act(s), expected, atol=1e-5)


def test_contenders_take_turns_and_the_first_round_is_not_counted(monkeypatch):
    now, order = [0.0], []
    costs = {"a": iter([99, 1, 5, 2]), "b": iter([99, 7, 7, 7])}

    def contender(name):
        order.append(name)
        now[0] += next(costs[name])

    monkeypatch.setattr(timing.time, "perf_counter", lambda: now[0])
    found = timing.interleave({name: lambda name=name: contender(name) for name in costs}, 3)
    assert "".join(order) == "abababab"
    assert found["a"] == {"ms": 2000, "low": 1000, "high": 5000}


def test_the_flops_of_a_step_by_hand(plain):
    (_, trained, *_), _ = plain
    hidden = 2 * 16 * 16
    transition = 10 * (11 * 16 + hidden + 16 * 11) + 14 * 16
    scalar, actor = 14 * 16 + hidden + 16, 11 * 16 + hidden + 16 * 3
    each = 2 * (5 * (transition + scalar) + 2 * scalar) + 3 * 5 * actor
    assert paper_sizes.needed_flops(trained, H=5, K=10, M=7) == 2 * 7 * each


@pytest.mark.slow
def test_the_benchmark_writes_its_parts_and_resumes(bench, capsys):
    flags = ["--quick", "--rounds=1", f"--run_dir={bench.root}"]
    assert benchmark.main([*flags, "--parts=latency"]) == 0
    assert benchmark.main([*flags, "--parts=latency,answer,anatomy,samplers"]) == 0
    printed = capsys.readouterr()
    assert "latency: kept" in printed.out
    assert all(row in printed.out for row in ("| hopper K=10 |", "act_first", "Bare products"))
    parts = json.loads((bench.root / "benchmark.json").read_text())["parts"]
    assert (parts["latency"]["hopper"]["period"], parts["latency"]["hopper"]["steps"]) == (8, 11)
    assert benchmark.main([*flags, "--rounds=2"]) == 2
    assert "other flags" in capsys.readouterr().err
