"""A sweep knows its work by content: the data, the weights and the tuning behind each result."""

import json
import shutil

import jax
import numpy as np
import pytest

from itpo_jax.commands import report, sweep
from itpo_jax.evaluation import compare

pytestmark = pytest.mark.usefixtures("no_learning")
TINY = ["--env=Pendulum-v1", "--preset=smoke", "--steps=4", "--leash=2", "--H=2"]
TINY += ["--episodes=2", "--max_episode_steps=6"]


@pytest.fixture
def run(pendulum_log, tmp_path, capsys):
    def do(*flags, status=0, data=pendulum_log):
        assert sweep.main([*TINY, f"--dataset={data}", f"--out={tmp_path}/out", *flags]) == status
        return "".join(capsys.readouterr())

    return do


def results(folder):
    return [json.loads(path.read_text()) for path in sorted(folder.glob("out/results/*/*.json"))]


def reported(folder):
    return [each for each in results(folder) if not each["trial"]["tuning"]]


def best(folder):
    candidates = [each for each in results(folder) if each["trial"]["tuning"]]
    return max(candidates, key=lambda each: np.mean(each["adapted"]["returns"]))["settings"]


def two_logs(log, folder):
    for name, shift in {"a": 0, "b": 1}.items():
        (folder / name).mkdir()
        rows = dict(np.load(log))
        np.savez(folder / name / "data.npz", **rows | {"rewards": rows["rewards"] + shift})
    return folder / "a" / "data.npz", folder / "b" / "data.npz"


def test_reported_trials_wait_for_every_candidate(run, tmp_path, monkeypatch):
    flags = ["--seed=1", "--tune=eta", "--eta=0.01,0.1"]
    run(*flags)
    (expected,), winner, evaluate = reported(tmp_path), best(tmp_path)["eta"], compare.evaluate
    shutil.rmtree(tmp_path / "out")

    def failing(jobs, **options):
        assert all(job.control.planning.eta != winner for job in jobs)
        evaluate(jobs, **options)

    with monkeypatch.context() as patch:
        patch.setattr(compare, "evaluate", failing)
        assert "waits for tuning candidates" in run(*flags, status=2)
    assert not reported(tmp_path)
    run(*flags)
    assert reported(tmp_path)[0]["trial"]["tuned"] == expected["trial"]["tuned"] == {"eta": winner}

    # As the first release could leave it: reported with the loser.
    (path,) = tmp_path.glob("out/results/*/rebrac-seed1-*")
    wrong = json.loads(path.read_text())
    wrong["trial"]["tuned"]["eta"] = 0.11 - winner
    path.write_text(json.dumps(wrong))
    assert run(*flags).count(": gain") == 1
    assert reported(tmp_path)[0]["settings"]["eta"] == winner


def test_a_tuned_sampler_is_trained_and_played(run, tmp_path):
    run("--seed=1", "--tune=sampler,K", "--sampler=diffusion", "--K=2")
    (result,) = reported(tmp_path)
    assert result["trial"]["tuned"] == {"sampler": "diffusion", "K": 2}
    assert (result["settings"]["sampler"], result["settings"]["K"]) == ("diffusion", 2)
    assert not list(tmp_path.glob("out/runs/*/meanflow"))


def test_two_files_of_one_name_are_refused(run, pendulum_log, tmp_path):
    both = ",".join(map(str, two_logs(pendulum_log, tmp_path)))
    assert "would share the name" in run(data=both, status=2)


def test_other_datas_results_are_kept_too_and_a_missing_file_is_named(run, pendulum_log, tmp_path):
    a, b = two_logs(pendulum_log, tmp_path)
    run(data=a)
    (first,) = results(tmp_path)
    assert "There is no file nowhere/data.npz" in run(data="nowhere/data.npz", status=2)
    assert results(tmp_path) == [first]
    assert "1 of 1 trials to do" in run("--dry_run", data=b)
    assert "Training" in run(data=b)
    (second,) = (each for each in results(tmp_path) if each != first)
    assert second["dataset"]["fingerprint"] != first["dataset"]["fingerprint"]
    assert report.main([f"{tmp_path}/out"]) == 0
    assert len((tmp_path / "out/report/gains.csv").read_text().splitlines()) == 3
    assert ": gain" not in run(data=b) + run(data=a)
    assert sorted(results(tmp_path), key=str) == sorted([first, second], key=str)


def test_a_deleted_stage_is_trained_and_results_stand_without_their_runs(run, tmp_path):
    run("--eta=0.1")
    shutil.rmtree(next(tmp_path.glob("out/runs/*/reward/checkpoints")))
    printed = run("--eta=0.1,0.2")
    assert (printed.count("Training"), printed.count(": gain")) == (1, 1)
    shutil.rmtree(tmp_path / "out" / "runs")
    assert "Training" not in run("--eta=0.1,0.2")


def test_each_program_is_traced_and_compiled_once(run):
    """The first seed and step size make every program. The later batches must reuse them."""
    flags, events = ["--together=1", "--reward.width=7"], []
    run(*flags, "--seed=1", "--eta=0.1")

    def listen(event, seconds, **about):
        if event.endswith(("jaxpr_to_mlir_module_duration", "backend_compile_duration")):
            events.append(about.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        assert run(*flags, "--seed=2,3", "--eta=0.2,0.3").count(": gain") == 4
        assert events == []
        run(*flags, "--seed=1", "--M=3")
        assert events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
