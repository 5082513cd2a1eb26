"""The agents with the planners, and what their programs hold for an accelerator."""

import dataclasses
import functools
import itertools
import re
import shutil

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import itpo_jax
from itpo_jax.agents import AGENTS
from itpo_jax.control.bound import bind
from itpo_jax.control.defaults import control_settings
from itpo_jax.control.model import WithCritic
from itpo_jax.core.devices import Stack
from itpo_jax.data.batches import as_batch
from itpo_jax.planning import LEARNED, PLANNERS
from itpo_jax.run.record import open_run
from itpo_jax.run.stages import stages_of
from itpo_jax.run.weights import agent_weights, load_state
from itpo_jax.training import train as training
from itpo_jax.training.loop import make_advance
from itpo_jax.training.members import member_of
from itpo_jax.training.options import Options, new_run
from itpo_jax.world import SAMPLERS

pytestmark = pytest.mark.slow  # it compiles every agent, sampler and planner
OPTIONS = {"preset": "smoke", "steps": 4}
OWN_STATE = {"diffusion.predicts": "change"}  # so that it rests on no ensemble
SHARED = {"meanflow.tilt": 0.0, **OWN_STATE}
EVERY_PART = {"samplers": list(SAMPLERS), "planners": list(LEARNED)}
OURS = [name for name, spec in PLANNERS.items() if not spec.has_own_model]
ADAPTED = [name for name, spec in AGENTS.items() if not spec.acts_by]
OBSERVATION = np.float32([0.6, 0.8, -1])


@pytest.fixture(scope="module")
def data(pendulum_log):
    return itpo_jax.load_dataset(pendulum_log, env="Pendulum-v1")


@pytest.fixture(scope="module")
def runs(data, tmp_path_factory):
    """One for each agent, all with the first one's world model."""
    home, found = tmp_path_factory.mktemp("agents"), {}
    for agent in AGENTS:
        donors = [each.path for each in found.values()][: agent in ADAPTED]
        own = {} if found else EVERY_PART
        path = itpo_jax.train(
            data, home / agent, agent=agent, settings=SHARED, reuse=donors, **OPTIONS, **own
        )
        found[agent] = open_run(path)
    return found


def assert_leaves_the_base_policy(run, **settings):
    """The action is as far from the agent's own as `info` says. Pendulum's bounds are ±2."""
    controller = itpo_jax.load_controller(run.path, **settings)
    action, info = controller.act(OBSERVATION), controller.info
    base = 2 * run.agent.policy(agent_weights(run), OBSERVATION)
    assert info.skipped == 0
    assert info.action_shift > 1e-5
    assert abs(action - base).item() == pytest.approx(2 * info.action_shift, rel=1e-3, abs=2e-6)


def step_of(run, **settings):
    bound = bind(run, control_settings(run, settings)).adapted
    return bound.step, (bound.weights, bound.start(bound.weights, 0), OBSERVATION)


@pytest.mark.parametrize(
    ("agent", "planner", "critic"),
    [
        *((agent, "itpo", False) for agent in ADAPTED),
        *zip(ADAPTED, itertools.cycle(OURS), itertools.repeat(True)),
        *(("rebrac", planner, False) for planner in OURS[1:]),
    ],
)
def test_every_planner_and_every_agent_work_with_either_value(runs, agent, planner, critic):
    own = {"critic": critic} | ({"eta": 1.0} if planner == "grad_mpc" else {})
    if planner == "itpo":
        own = {"update": "paper", "eta": 0.1} if critic else {"leash": 2}
    assert_leaves_the_base_policy(runs[agent], planner=planner, H=1, M=16, **own)


def test_a_planner_with_its_own_model_says_what_it_needs(data, runs, tmp_path):
    assert_leaves_the_base_policy(runs["tdmpc2"], planner="tdmpc2", M=16, E=1)
    for agent, settings, message in [
        ("rebrac", {"planner": "tdmpc2"}, "Train a run with --agent=tdmpc2"),
        ("bc", {"planner": "mbop"}, "training command with --planner=mbop"),
        ("rebrac", {"planner": "dmpc", "H": 3}, "dmpc does not take --H"),
        ("rebrac", {"planner": "mbop", "critic": True}, "mbop does not take --critic"),
        ("rebrac", {"sampler": "trajectory", "H": 11, "leash": 1}, "larger --trajectory.horizon"),
    ]:
        with pytest.raises(itpo_jax.ItpoError, match=message):
            itpo_jax.load_controller(runs[agent].path, **settings)


def test_an_optional_stage_takes_its_settings_when_it_is_added(data, runs, tmp_path):
    path = shutil.copytree(runs["bc"].path, tmp_path / "run")
    options = OPTIONS | {"agent": "bc", "planners": "mbop"}
    itpo_jax.train(data, path, settings=SHARED | {"mbop.members": 2}, **options)
    assert len(load_state(open_run(path), "mbop").averaged.params) == 2
    assert open_run(path).digests(["bc", "value"]) == runs["bc"].digests(["bc", "value"])
    with pytest.raises(itpo_jax.ItpoError, match=r"mbop\.members is 2 there"):
        itpo_jax.train(data, path, settings=SHARED | {"mbop.members": 3}, **options)


@pytest.mark.parametrize("agent", [name for name in ADAPTED if not AGENTS[name].imagines])
def test_an_agent_reads_raw_states_in_any_units(data, runs, agent):
    """The same update on rescaled states gives the same policy and critic, on rescaled states."""
    made, rows = runs[agent].agent, as_batch(data, 1)
    advance = make_advance(made.learner)

    @jax.jit
    def outputs(scale, shift):
        s, next_s = (scale * x + shift for x in (rows.observations, rows.next_observations))
        moved = dataclasses.replace(rows, observations=s, next_observations=next_s)
        state = made.learner.init(key := jax.random.key(0), moved)
        weights = made.weights(advance(state, moved, key, 0, 4)[0])
        return made.policy(weights, s), made.values(weights, s, rows.actions)

    for here, there in zip(outputs(1.0, 0.0), outputs(30.0, 100.0), strict=True):
        np.testing.assert_allclose(here, there, atol=0.05 * np.ptp(here))


def test_a_world_model_is_shared_unless_a_tilt_or_a_reward_scale_ties_it(
    data, runs, tmp_path, capsys
):
    first = runs["rebrac"]
    options = OPTIONS | {"agent": "sac_rnd", "reuse": first.path}
    with pytest.warns(itpo_jax.ItpoWarning, match="reward_shift is 0.0 there.*tied to a policy"):
        path = itpo_jax.train(
            data, tmp_path / "a", settings=OWN_STATE | {"reward_shift": 9.0}, **options
        )
    trained = set(re.findall(r"(\w+): +\d+%", capsys.readouterr().err)) - {"check"}
    assert trained == {"sac_rnd", "reward", "ensemble", "judge", "value", "meanflow"}
    run = open_run(path)
    for other, stage in ((run, "diffusion"), (runs["cql"], "ensemble")):
        jax.tree.map(np.testing.assert_array_equal, *(load_state(x, stage) for x in (other, first)))
    means = [load_state(each, "reward").averaged.targets.mean for each in (run, first)]
    assert means[0] - means[1] == pytest.approx(9, abs=1e-4)
    with pytest.raises(itpo_jax.ItpoError, match=r"Nothing in .* can be reused.*seed is 0 there"):
        itpo_jax.train(data, tmp_path / "b", seed=1, **options)


def lowered(function, inputs, platforms=("tpu", "cuda")):
    exported = jax.export.export(jax.jit(function), platforms=platforms)(*inputs)
    assert exported.platforms == platforms
    return exported.mlir_module()


def stacked(stack, tree):
    assert (len(stack.devices), stack.each) == (2, 2)  # both `shard_map` and `vmap`
    return jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((stack.size, *x.shape), x.dtype, sharding=stack.sharding),
        tree,
    )


def assert_fit_for_accelerators(text, work="dot_general"):
    assert work in text
    assert not re.search(
        r"callback|[<x]f64|infeed|outfeed|cusolver|cublas_", re.sub(r"loc\(.*", "", text)
    )
    assert not re.search("all_reduce|all_gather|all_to_all|collective", text)


@pytest.mark.parametrize("stage", [*AGENTS, "reward", "ensemble", "value", *SAMPLERS, *LEARNED])
def test_training_lowers_for_tpu_and_cuda(data, runs, stage):
    run, stack = runs.get(stage, runs["rebrac"]), Stack(3)
    learner = stages_of(run)[stage].learner()
    rows = member_of(run, stage, data, as_batch(data, 1)).rows
    one = (
        jax.eval_shape(learner.init, jax.random.key(0), rows),
        rows,
        jax.random.key(0),
        jnp.int32(1),
    )
    advance = make_advance(learner, stack)
    assert_fit_for_accelerators(
        lowered(lambda *x: advance(*x[:3], 0, 2, x[3]), stacked(stack, one)),
        "sqrt" if stage == "gaussian" else "dot_general",  # that stage has no network
    )


@pytest.mark.parametrize("stage", [*AGENTS, "reward", "ensemble", "value", *SAMPLERS, *LEARNED])
def test_no_stage_calls_lapack_in_which_two_threads_can_deadlock(data, runs, stage):
    run = runs.get(stage, runs["rebrac"])
    learner, key = stages_of(run)[stage].learner(), jax.random.key(0)

    def whole(rows):
        state = learner.init(key, rows)
        rule = learner.stopping
        return rule.finish(rule.review(state, rows), rows, rows) if rule else state

    assert (
        "lapack"
        not in jax.jit(whole).lower(member_of(run, stage, data, as_batch(data, 1)).rows).as_text()
    )


@pytest.mark.parametrize(
    "settings",
    [
        {"leash": 1},
        {"update": "paper", "sampler": "diffusion", "chunk": 0, "precision": "bfloat16"},
        *({"planner": name} for name in (*OURS[1:], *LEARNED, "tdmpc2", "dt")),
        {"sampler": "trajectory", "leash": 1},
    ],
    ids=str,
)
def test_controllers_lower_for_tpu_and_cuda(runs, settings):
    step, inputs = step_of(runs.get(settings.get("planner"), runs["rebrac"]), **settings)
    stack = Stack(3)
    text = lowered(stack.map(step), stacked(stack, inputs))
    assert_fit_for_accelerators(text)
    assert ("bf16" in text) == ("precision" in settings)


@pytest.mark.parametrize("precision", ["default", "highest", "bfloat16"])
@pytest.mark.parametrize("settings", [{"leash": 1}, {"update": "paper"}], ids=str)
def test_the_action_taken_is_in_float32_and_no_particle_need_be(wide, settings, precision):
    text = lowered(*step_of(wide, sampler="diffusion", precision=precision, M=19, **settings))
    products = [line for line in text.splitlines() if "hlo.dot_general" in line]
    exact = [line for line in products if "HIGHEST, HIGHEST" in line]
    if precision == "highest":
        assert exact == products
        return
    # LayerNorm's way back sums each row against a vector, which is no matrix product.
    row_sum = "(tensor<19x1x37xf32>, tensor<37xf32>) -> tensor<19x1xf32>"
    linear_part = "tensor<4x4xf32>"  # of the ensemble, which is tiny and must be exact
    exact = [line for line in exact if row_sum not in line and linear_part not in line]
    assert exact
    assert all(re.search("[<x]37x", line) and not re.search("[<x]19x", line) for line in exact)
    bound = bind(
        wide, control_settings(wide, {"sampler": "diffusion", "precision": precision})
    ).base
    text = lowered(bound.step, (bound.weights, bound.start(bound.weights, 0), OBSERVATION))
    assert text.count("hlo.dot_general") == text.count("HIGHEST, HIGHEST") > 0


def test_on_a_tpu_the_agent_trains_in_the_precision_that_it_acts_in(data, tmp_path, monkeypatch):
    found = {}

    def note(learner, steps, members, *_):
        found[members[0].folder.name] = jax.config.jax_default_matmul_precision

    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    monkeypatch.setattr(training, "run_stage", note)
    run = new_run(data, tmp_path, Options(preset="paper"))
    training.train_stages([run], data, ["rebrac", "reward"])
    assert found == {"rebrac": "highest", "reward": None}


@pytest.mark.parametrize(("start", "count"), [(0, 8), (3, 5)])
def test_an_accelerators_loop_has_no_branch_and_gives_the_same_updates(data, runs, start, count):
    learner, rows, key = runs["rebrac"].agent.learner, as_batch(data, 1), jax.random.key(0)
    state, texts, found = learner.init(key, rows), [], []
    for unroll in (1, 4):
        advance = functools.partial(make_advance(learner, None, unroll), start=start, count=count)
        texts.append(lowered(advance, (state, rows, key), ("cuda",)))  # two would add a branch
        found.append(advance(state, rows, key))
    assert ["hlo.case" in text for text in texts] == [True, False]
    chex.assert_trees_all_close(*found, atol=1e-5, rtol=1e-4)


def test_an_accelerator_unrolls_the_denoising_to_the_same_state_and_slope(wide, monkeypatch):
    control = control_settings(wide, {"update": "paper", "H": 1, "M": 2})
    trained, noise = WithCritic.load(wide, "diffusion"), np.ones((1, 3), np.float32)
    loops, states = [], []
    for backend in ("cpu", "gpu"):
        monkeypatch.setattr(jax, "default_backend", lambda backend=backend: backend)
        dynamics, inputs = (
            trained.model(wide, control).dynamics,
            (OBSERVATION, noise[0, :1], noise),
        )
        loops.append("hlo.while" in lowered(dynamics, inputs))
        states.append([dynamics(*inputs), jax.jacrev(dynamics, 1)(*inputs)[:, 0]])
    assert loops == [True, False]
    np.testing.assert_allclose(*states, atol=1e-5)


@pytest.fixture(scope="module")
def wide(data, tmp_path_factory):
    """Its agent's products can be told from the world model's by their width."""
    options = OPTIONS | {
        "samplers": "diffusion",
        "settings": {"rebrac.width": 37, "value.width": 37},
    }
    return open_run(itpo_jax.train(data, tmp_path_factory.mktemp("wide"), **options))
