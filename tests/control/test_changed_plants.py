"""The whole controller on a toy whose best actions are known: changed, limited and exported."""

import dataclasses
import shutil
import subprocess

import gymnasium
import jax.numpy as jnp
import numpy as np
import onnxruntime
import pytest

import itpo_jax
from itpo_jax import ItpoError, ItpoWarning, Objective
from itpo_jax.__main__ import main
from itpo_jax.envs.changes import Change, Changed
from itpo_jax.evaluation.safety import check_in_model
from itpo_jax.native.loading import Compiled, compile_c
from itpo_jax.run.record import open_run
from itpo_jax.run.summary import Reason
from tests.slider import trained_run

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::itpo_jax.ItpoWarning")]
TRAINS_FOR_LONG = True
OBJECTIVE = """
import jax.numpy as jnp
import itpo_jax

objective = itpo_jax.Objective(
    reward=lambda s, a, next_s, goal: -jnp.square(next_s[0] - goal[0]),
    limits=lambda s, a, next_s: [next_s[0] + 0.2, 0.8 - a[0]],
    goal_bounds=([-0.4], [0.9]),
)
"""
SIMULATOR = """
#include <math.h>
#include <stdio.h>
#include "controller.h"
static itpo_state state;
int main(void) {
  float seen[2] = {-0.2f, 20}, push, total = 0;
  itpo_reset(&state, 5);
  for (int step = 0; step < 60; step++) {
    if (itpo_act(&state, seen, &push)) return 1;
    total -= (4 * seen[0] - 1) * (4 * seen[0] - 1);
    seen[0] = 0.8f * seen[0] + 0.2f * (step < 20 ? push : -push);
  }
  printf("%f\\n", total);
  seen[0] = NAN;
  return itpo_act(&state, seen, &push) != 1 || !(fabsf(push) < 1);
}
"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return trained_run(tmp_path_factory.mktemp("slider"))


@pytest.fixture(scope="module")
def controller(run):
    return itpo_jax.load_controller(run)


def play(act, change="offset:0:0", steps=60, x=-0.2):
    """Returns each step's place and push."""
    env = Changed(gymnasium.make("Slider-v0"), Change.parse(change))
    env.reset()
    env.unwrapped.x, rows = x, []
    for _ in range(steps):
        rows.append((x, *(push := act(np.float32([x, 20])))))
        x = env.step(push)[0][0]
    return np.array(rows)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("offset:0:0", None),
        ("reversed:0@20", "is reversed"),
        ("weak:0:0.5", "50% of its logged strength"),
        ("offset:0:-0.4", "is offset by -0."),
    ],
)
def test_it_finds_the_change_and_holds_the_best_place(controller, change, words):
    controller.reset(0)
    assert play(controller.act, change)[-10:, 0].mean() == pytest.approx(0.25, abs=0.04)
    found = " ".join(controller.info.findings)
    assert words in found if words else not found


def test_what_it_found_outlasts_a_reset_only_if_asked(controller):
    firsts = []
    for keep_plant in (False, True, False):
        controller.reset(0, keep_plant=keep_plant)
        firsts.append(play(controller.act, "reversed:0")[0, 1])
    assert firsts[0] == firsts[2] > 0.5
    assert firsts[1] < -0.5


def test_an_operators_actions_show_a_delay_and_are_no_fault_themselves(run):
    controller, rng = itpo_jax.load_controller(run), np.random.default_rng(0)

    def overridden(s):
        controller.act(s)
        controller.observe(s, 0.0, action=(action := rng.uniform(-0.5, 0.5, 1)))
        return action

    for change, found in [
        ("offset:0:0", ()),
        ("delay:1", ("Commands take effect 1.0 steps late.",)),
    ]:
        controller.reset(0)
        play(overridden, change)
        assert controller.info.findings == found


def test_a_lasting_error_is_told_once(run):
    with pytest.warns(ItpoWarning, match="error has risen.*reversed") as caught:
        play(itpo_jax.load_controller(run).act, "reversed:0", 200)
    assert len([x for x in caught if "has risen" in str(x.message)]) == 1


def test_on_a_dead_sensor_the_recent_action_is_held_or_the_fallback_acts(run, controller):
    controller.reset(0)
    play(controller.act, steps=150)
    held = [controller.act([-30 + noise, 20])[0] for noise in (0, 0.1, -0.1)]
    assert held == pytest.approx([0.25] * 3, abs=0.05)
    assert controller.info.findings == ()
    assert controller.act([-0.2, 20])[0] > 0.5
    for fallback in ([-0.5], lambda s: [-s[1] / 40]):
        own = itpo_jax.load_controller(run, fallback=fallback)
        assert [own.act([x, 20])[0] for x in (-30, np.nan)] == [-0.5, -0.5]
        own.observe([0, 20], 0.0)
        assert own.act([-0.2, 20])[0] > 0.5
    with pytest.raises(ItpoError, match="must be from"):
        itpo_jax.load_controller(run, fallback=[3])


@pytest.mark.parametrize("act_first", [False, True])
def test_the_rate_limit_is_never_broken(run, act_first):
    limited = itpo_jax.load_controller(
        run, max_action_change=0.1, fallback=[-1], act_first=act_first
    )

    def act(s):
        action = limited.act(s)
        assert limited.info  # which waits for the update
        return action

    rows = play(act, "reversed:0@20", 100)
    pushes = np.append(rows[:, 1], [limited.act([np.nan, 20]) for _ in range(3)])
    assert 0.099 < np.abs(np.diff(pushes)).max() <= 0.1
    assert rows[-10:, 0].mean() == pytest.approx(0.25, abs=0.06)


def test_a_new_objective_with_no_log(run, tmp_path, capsys):
    (file := tmp_path / "wanted.py").write_text(OBJECTIVE)
    words = ["retarget", f"--run_dir={run}", f"--into={tmp_path}/new", f"--objective={file}"]
    assert main(words) == 0
    assert "does not support the goal 0.9" in capsys.readouterr().err
    assert main(words) == 0
    exec(OBJECTIVE, names := {})
    controller = itpo_jax.load_controller(tmp_path / "new", objective=names["objective"])
    for goal, place in [(0.4, 0.4), (-0.1, -0.1), (-0.4, -0.2), (0.1, 0.1)]:
        controller.set_goal(goal)
        controller.reset()
        rows = play(controller.act, x=0.0)
        assert rows[-1, 0] == pytest.approx(place, abs=0.08)
        assert rows[:, 0].min() >= -0.2
        assert rows[:, 1].max() <= 0.8
    with pytest.warns(ItpoWarning, match="does not support"):
        controller.set_goal([0.85])
    with pytest.raises(ItpoError, match=r"from -0\.4 to 0\.9"):
        controller.set_goal(1)
    new = open_run(tmp_path / "new", objective=names["objective"])
    inaccurate = dataclasses.replace(new.summary().evidence, error=1e4)
    assert check_in_model(new, inaccurate).reason is Reason.TOO_UNCERTAIN
    other = Objective(
        lambda s, a, n, g: -jnp.abs(n[0] - g[0]), names["objective"].limits, ([-0.4], [0.9])
    )
    for objective, message in [(None, "stores no code"), (other, "not the objective")]:
        with pytest.raises(ItpoError, match=message):
            itpo_jax.load_controller(tmp_path / "new", objective=objective)
    assert (
        main(
            [
                "eval",
                f"--run_dir={tmp_path}/new",
                f"--objective={file}",
                "--goal=0.3",
                "--policy_only",
            ]
        )
        == 0
    )
    assert "Imagined gain in return: +" in capsys.readouterr().out

    itpo_jax.export(tmp_path / "new", tmp_path / "c.c", objective=names["objective"])
    native = Compiled(tmp_path / "c.c", ("-O0",))
    native.reset()
    assert [native.call("set_goal", np.float32([x])) for x in (1, 0.85, 0.1)] == [1, 2, 0]
    np.testing.assert_allclose(play(native.act, x=0.0), rows, atol=1e-3)


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        (Objective(), "neither"),
        (Objective(lambda s, a, n, g: n), "returns one number"),
        (Objective(lambda s, a, n: n[0]), "returns one number"),
        (Objective(lambda s, a, n, g: jnp.log(n[0])), "not finite"),
        (Objective(lambda s, a, n, g: 1.0), "same on every"),
        (Objective(lambda s, a, n, g: n[0], goal_bounds=([1], [0])), "low below high"),
    ],
)
def test_an_objective_that_cannot_be_planned_with_is_refused(run, tmp_path, objective, message):
    with pytest.raises(ItpoError, match=message):
        itpo_jax.retarget(run, tmp_path / "new", objective)
    assert not (tmp_path / "new").exists()


def test_c_acts_as_python_does_also_under_the_sanitizers(run, controller, tmp_path):
    source = itpo_jax.export(run, tmp_path / "controller.c")
    native = Compiled(source, ("-O1", "-Wall", "-Wextra", "-pedantic", "-Werror"))
    for change in ("reversed:0@20", "delay:1"):
        native.reset(5)
        controller.reset(5)
        rows = play(controller.act, change)
        np.testing.assert_allclose(play(native.act, change), rows, atol=1e-3)
    controller.reset(5)
    total = -np.square(4 * play(controller.act, "reversed:0@20")[:, 0] - 1).sum()
    (tmp_path / "main.c").write_text(SIMULATOR)
    checks = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
    compile_c(*checks, tmp_path / "main.c", source, "-o", tmp_path / "main")
    assert float(subprocess.check_output([tmp_path / "main"])) == pytest.approx(total, rel=1e-3)
    compile_c("-c", source, "-o", tmp_path / "controller.o")
    symbols = [
        line.split()[-2:]
        for line in subprocess.getoutput(f"nm {tmp_path}/controller.o").splitlines()
    ]
    assert not [name for kind, name in symbols if kind in "bBdDC" or "alloc" in name]
    (tmp_path / "mine.h").write_text("int mine;")
    with pytest.raises(ItpoError, match=r"mine\.h"):
        itpo_jax.export(run, tmp_path / "mine.c")


def test_c_answers_first_and_updates_after(run, tmp_path):
    settings = {"act_first": True, "max_action_change": 0.1, "fallback": [-1]}
    python = itpo_jax.load_controller(run, **settings)
    native = Compiled(itpo_jax.export(run, tmp_path / "first.c", **settings), ("-O0",))
    native.reset()

    def in_two_calls(s):
        action = native.act(s, "itpo_answer")
        native.call("update")
        return action

    def waiting(s):
        action = python.act(s)
        assert python.info
        return action

    np.testing.assert_allclose(
        play(in_two_calls, "reversed:0"), play(waiting, "reversed:0"), atol=1e-3
    )
    np.testing.assert_allclose(native.act([9, 20]), python.act([9, 20]), atol=1e-3)
    native.call("restart", 0)
    assert native.call("inspect", gain := np.zeros(1, np.float32), np.zeros(1, np.float32)) == 0
    assert gain[0] == pytest.approx(-1, abs=0.1)


@pytest.mark.parametrize("settings", [{}, {"policy_only": True}])
def test_onnx_runtime_gives_the_same_actions(run, tmp_path, settings):
    for _ in range(1 + len(settings)):  # its own file may be replaced
        path = itpo_jax.export(run, tmp_path / "controller.onnx", **settings)
    session, python = onnxruntime.InferenceSession(path), itpo_jax.load_controller(run, **settings)
    given = {"state": np.zeros(session.get_inputs()[1].shape, np.float32), "seed": np.array(3)}

    def act(s):
        action, given["state"], _ = session.run(None, given | {"observation": s})
        return action

    python.reset(3)
    np.testing.assert_allclose(
        play(act, "reversed:0@20"), play(python.act, "reversed:0@20"), atol=1e-3
    )


@pytest.mark.skipif(not shutil.which("arm-none-eabi-gcc"), reason="needs gcc-arm-none-eabi")
def test_the_policy_alone_links_for_a_cortex_m4(run, tmp_path):
    source = itpo_jax.export(run, tmp_path / "controller.c", policy_only=True)
    (tmp_path / "main.c").write_text(SIMULATOR.replace('printf("%f\\n", total);', ""))
    target = [
        "-mcpu=cortex-m4",
        "-mthumb",
        "-mfloat-abi=hard",
        "-mfpu=fpv4-sp-d16",
        "--specs=nosys.specs",
    ]
    subprocess.run(
        ["arm-none-eabi-gcc", "-std=c99", "-O2", *target, "main.c", source, "-lm"],
        cwd=tmp_path,
        check=True,
    )
    sizes = subprocess.check_output(["arm-none-eabi-size", "a.out"], cwd=tmp_path, text=True)
    flash, data, zeros = map(int, sizes.splitlines()[1].split()[:3])
    assert flash < 64_000
    assert data + zeros < 16_000
