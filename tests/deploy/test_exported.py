import json
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import itpo_jax
from itpo_jax.commands import export
from itpo_jax.control.bound import bind
from itpo_jax.control.defaults import control_settings
from itpo_jax.deploy import exported as loading
from itpo_jax.evaluation.episodes import play
from itpo_jax.run.record import open_run
from tests.conftest import ROOT, TINY

pytestmark = [
    pytest.mark.filterwarnings("ignore::itpo_jax.ItpoWarning"),
    pytest.mark.usefixtures("no_learning"),
]
SETTINGS = {"leash": 0.5, "eta": 0.3, "H": 2}
OBSERVATIONS = [[0.6, 0.8, -1], [0, 1, 0.5], [99, 0, 0], [-1, 0, 2]]  # one is far outside the log
HEAVY = {"mujoco", "orbax", "minari", "flax", "matplotlib", "optax", "h5py", "pyarrow"}


def outputs(controller):
    controller.reset(seed=3)
    return np.array([[*controller.act(s), *controller.info.pack()] for s in OBSERVATIONS])


def python(code, *words):
    done = subprocess.run(
        [sys.executable, "-c", code, *words], capture_output=True, text=True, cwd=ROOT
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


@pytest.fixture(scope="module")
def exported(tiny_run, tmp_path_factory):
    path = tmp_path_factory.mktemp("exported") / "controller.npz"
    flags = [f"--{name}={value}" for name, value in SETTINGS.items()]
    assert export.main([f"--run_dir={tiny_run}", f"--out={path}", "--act_first", *flags]) == 0
    return path


def test_the_file_alone_acts_as_the_run_does_with_no_training_stack(tiny_run, exported):
    found, loaded = python(
        "import json, sys, itpo_jax\n"
        "controller = itpo_jax.load_exported(sys.argv[1]); controller.reset(seed=3)\n"
        f"found = [(controller.act(s).item(), controller.info)[0] for s in {OBSERVATIONS}]\n"
        "print(json.dumps([found, list(sys.modules)]))",
        exported,
    )
    wanted = outputs(itpo_jax.load_controller(tiny_run, act_first=True, **SETTINGS))
    np.testing.assert_allclose(found, wanted[:, 0], atol=1e-6)
    assert wanted[:, 7].tolist() == [0, 0, 1, 0]  # it fell back
    assert not HEAVY & set(loaded)


def test_without_waiting_it_acts_while_its_update_compiles(exported, monkeypatch):
    usual, compile_, go = itpo_jax.load_exported(exported), loading._compiled, threading.Event()

    def held_up(*program):
        assert threading.current_thread() is threading.main_thread() or go.wait(60)
        return compile_(*program)

    monkeypatch.setattr(loading, "_compiled", held_up)
    early = itpo_jax.load_exported(exported, wait=False)
    first = usual.act(OBSERVATIONS[0])
    assert [early.act(OBSERVATIONS[0]) for _ in range(3)] == [first] * 3
    assert early.late_updates == 2
    go.set()
    np.testing.assert_array_equal(outputs(early), outputs(usual))


def test_it_is_plain_arrays_for_three_platforms_with_no_path_of_this_machine(exported):
    with np.load(exported, allow_pickle=False) as file:
        arrays = dict(file)
    step = jax.export.deserialize(bytearray(arrays["programs/step"]))
    assert step.platforms == ("cpu", "cuda", "tpu")
    assert str(ROOT).encode() not in exported.read_bytes()


def test_a_live_loop_that_is_never_late_acts_as_the_evaluator_does(tiny_run):
    run, settings = open_run(tiny_run), SETTINGS | {"act_first": True}
    planner = bind(run, control_settings(run, settings)).adapted
    ((_, episode, info),) = play(
        [planner], lambda: run.task.make(max_episode_steps=9), run.spaces, [[4]], 1
    )
    controller, env = itpo_jax.load_controller(tiny_run, **settings), run.task.make()
    controller.reset(seed=4)
    s, total, shifts = env.reset(seed=4)[0], 0, []
    for _ in range(9):
        s, reward, *_ = env.step(controller.act(s))
        total, shifts = total + reward, [*shifts, controller.info.action_shift]
    assert total == pytest.approx(episode.total_reward, rel=1e-5)
    np.testing.assert_allclose(shifts, info.action_shift, atol=1e-5)
    assert np.ptp(shifts) > 0.01


@pytest.mark.parametrize("act_first", [False, True])
def test_a_users_own_policy_is_traced_into_the_file(pendulum_log, tmp_path, act_first):
    # NumPy has no translation of `sort`, so the answer is a compiled program.
    policy = itpo_jax.Policy(lambda w, s: jnp.tanh(jnp.sort(s) @ w), jnp.full((3, 1), 0.1))
    data = itpo_jax.load_dataset(pendulum_log, env="Pendulum-v1")
    run = itpo_jax.train(data, tmp_path / "run", policy=policy, **TINY)
    settings = SETTINGS | {"policy": policy, "act_first": act_first}
    path = itpo_jax.export(run, tmp_path / "own.npz", **settings)
    wanted = outputs(itpo_jax.load_controller(run, **settings))
    np.testing.assert_allclose(outputs(itpo_jax.load_exported(path)), wanted, 1e-5, 1e-6)
    assert wanted[1, 3] > 1e-3  # it adapts


def test_a_wrong_file_is_named_and_a_users_is_not_replaced(tiny_run, exported, tmp_path, capsys):
    with np.load(exported) as file:
        arrays = dict(file)
    later = arrays["itpo_controller"].tobytes().replace(b'"format":4', b'"format":5')
    unknown = arrays["itpo_controller"].tobytes().replace(b'"lasting"', b'"wobble"')
    cases = {
        "format version 5": arrays | {"itpo_controller": np.frombuffer(later, np.uint8)},
        "cannot run": arrays | {"programs/step": np.zeros(9, np.uint8)},
        "holds pickled objects": arrays | {"weights/0": np.array([{}])},
        "is damaged": arrays | {"weights/0": np.ones((3, 3, 3))},
        "damaged.*recursion": arrays | {"itpo_controller": np.frombuffer(b"[" * 10**6, np.uint8)},
        "damaged.*lasting": arrays | {"itpo_controller": np.frombuffer(unknown, np.uint8)},
        "not an exported controller": {"mine": np.ones(1)},
    }
    for message, content in cases.items():
        np.savez(path := tmp_path / "file.npz", **content)
        with pytest.raises(itpo_jax.ItpoError, match=message):
            itpo_jax.load_exported(path)
    assert export.main([f"--run_dir={tiny_run}", f"--out={path}"]) == 2
    assert "not one of itpo-jax's own" in capsys.readouterr().err
    with pytest.raises(itpo_jax.ItpoError, match=r"exported as \.npz"):
        itpo_jax.export(tiny_run, tmp_path / "controller.pt")
    with pytest.raises(itpo_jax.ItpoError, match="There is no file"):
        itpo_jax.load_exported(tmp_path)


def test_importing_and_help_load_only_what_they_need():
    on_import, on_help = python(
        "import importlib, json, pkgutil, sys, itpo_jax\n"
        "first = list(sys.modules)\n"
        "import experiments\n"
        "for each in pkgutil.iter_modules(experiments.__path__):\n"
        "    if not each.ispkg and each.name[0] != '_':\n"
        "        importlib.import_module(f'experiments.{each.name}').main(['--help'])\n"
        "print(json.dumps([first, list(sys.modules)]))"
    )
    assert not {"jax", *HEAVY} & set(on_import)
    # The flags are the fields of the learners' settings, which live beside their networks.
    assert HEAVY & set(on_help) == {"flax", "optax"}
