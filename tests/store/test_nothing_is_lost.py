"""No command deletes or overwrites a file that it did not write, here or on object storage."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import itpo_jax
from itpo_jax.commands import collect, itpo_eval, plot, report, sweep, train
from itpo_jax.evaluation.results import Journal
from itpo_jax.store import checkpoints
from itpo_jax.store.location import Location
from tests.conftest import TINY

pytestmark = pytest.mark.usefixtures("no_learning")
MINE = b'{"format": 1, "notes": "mine"}'
SHORT = ["--episodes=1", "--max_episode_steps=2"]


class Place:
    """A folder on disk or in the bucket."""

    def __init__(self, url, store):
        self.url, self.store = url, store

    def put(self, name, content=MINE):
        if self.store:
            self.store.pipe(f"{self.url}/{name}", content)
        else:
            Path(self.url, name).parent.mkdir(parents=True, exist_ok=True)
            Path(self.url, name).write_bytes(content)

    def files(self):
        if self.store:
            return {k.removeprefix("/b/"): v.getvalue() for k, v in self.store.store.items()}
        found = (path for path in Path(self.url).rglob("*") if path.is_file())
        return {str(path.relative_to(self.url)): path.read_bytes() for path in found}


@pytest.fixture(params=["disk", "bucket"])
def place(request, bucket, tmp_path):
    on_disk = request.param == "disk"
    return Place(str(tmp_path / "b"), None) if on_disk else Place("bucket://b", bucket)


@pytest.fixture(scope="module")
def result(tiny_run, tmp_path_factory):
    path = tmp_path_factory.mktemp("result") / "result.json"
    assert itpo_eval.main([f"--run_dir={tiny_run}", *SHORT, f"--out={path}"]) == 0
    return path


@pytest.mark.parametrize(
    ("command", "flags", "theirs", "message"),
    [
        (itpo_eval, "{run} --out={at}/x", "x/keep.txt", "is a folder"),
        (itpo_eval, "{run} --out={at}/x/", "x/keep.txt", "is a folder"),
        (itpo_eval, "{run} --out={at}/x.json", "x.json", "not one of itpo-jax's own"),
        (itpo_eval, "{run} --diagnostics={at}", "episode-3.json", "not one of itpo-jax's own"),
        (itpo_eval, "{run} --video={at}/x.gif", "x.gif", "not one of itpo-jax's own"),
        (plot, "{result} --out={at}/x.png", "x.png", "not one of itpo-jax's own"),
        (report, "{result} --out={at}", "report.html", "holds other files"),
        (train, "--dataset={log} --run_dir={at}", "notes.txt", "holds other files"),
        (collect, "--env=Pendulum-v1 --run_dir={at}", "snapshots.npz", "holds other files"),
    ],
)
def test_a_place_that_holds_anothers_file_is_refused_before_any_work(
    place, tiny_run, result, pendulum_log, capsys, command, flags, theirs, message
):
    place.put(theirs)
    flags = flags.format(run=f"--run_dir={tiny_run}", at=place.url, result=result, log=pendulum_log)
    assert command.main(flags.split()) == 2
    error = capsys.readouterr().err
    assert message in error
    assert "step/s" not in error
    assert place.files() == {theirs: MINE}


def test_our_own_outputs_are_replaced_and_their_namesakes_stay(place, tiny_run, result):
    theirs = ["out.json.bak", "out.json2/inner", "x.png.old", "report2/gains.csv"]
    for name in theirs:
        place.put(name)
    for _ in range(2):
        assert itpo_eval.main([f"--run_dir={tiny_run}", *SHORT, f"--out={place.url}/out.json"]) == 0
        assert report.main([str(result), f"--out={place.url}/report"]) == 0
        for kind in ("png", "svg", "pdf"):
            assert plot.main([str(result), f"--out={place.url}/x.{kind}"]) == 0
        theirs.append("report/quoted.csv")  # a name that another report would write
        place.put(theirs[-1])
    files = place.files()
    assert {files[name] for name in theirs} == {MINE}
    assert {"out.json", "x.pdf", "report/gains.csv"} <= files.keys()
    place.put("report/gains.csv", b"edited")
    assert report.main([str(result), f"--out={place.url}/report"]) == 2
    assert place.files()["report/gains.csv"] == b"edited"


def test_a_report_with_no_list_of_its_files_is_left_as_it_is(result, tmp_path, capsys):
    assert report.main([str(result), f"--out={tmp_path}"]) == 0
    (tmp_path / ".written.json").unlink()
    (tmp_path / "quoted.csv").write_bytes(MINE)
    assert report.main([str(result), f"--out={tmp_path}", "--title=Again"]) == 2
    assert "Move them, or choose another --out" in capsys.readouterr().err
    assert "Again" not in (tmp_path / "report.html").read_text()
    assert (tmp_path / "quoted.csv").read_bytes() == MINE


def test_only_our_old_checkpoints_are_removed(place):
    folder = Location.of(place.url) / "checkpoints"
    checkpoints.save(folder, 1, {"n": np.ones(())})
    for name in ("checkpoints/notes.txt", "checkpoints/1/notes.txt", "checkpoints-old/1/default/x"):
        place.put(name)
    theirs = {name for name, content in place.files().items() if content == MINE}
    checkpoints.save(folder, 2, {"n": np.full((), 2.0)})
    assert {name for name in place.files() if not name.startswith("checkpoints/2/")} == theirs
    folder = folder.forget().fetch()
    assert checkpoints.latest_step(folder) == 2
    assert checkpoints.restore(folder, 2, {"n": np.ones(())}) == {"n": 2}


def test_a_run_that_does_not_exist_fetches_no_namesake(bucket):
    Journal([]).write(Location.of("bucket://b/run-seed10/x.json"))
    assert bucket.find("bucket://b/run-seed1") == ["/b/run-seed10/x.json"]
    assert not Location.of("bucket://b/run-seed1").fetch().exists()


def test_reusing_a_stage_keeps_the_notes_in_its_folder(tiny_run, pendulum_log, tmp_path):
    run = shutil.copytree(tiny_run, tmp_path / "run")
    shutil.rmtree(run / "reward" / "checkpoints")
    (run / "reward" / "notes.txt").write_bytes(MINE)
    data = itpo_jax.load_dataset(pendulum_log, env="Pendulum-v1")
    itpo_jax.train(data, run, reuse=tiny_run, **TINY)
    assert (run / "reward" / "notes.txt").read_bytes() == MINE
    assert (run / "summary.json").read_text() == (tiny_run / "summary.json").read_text()


def test_a_sweep_keeps_a_file_that_has_a_results_name(place, pendulum_log, capsys):
    flags = ["--env=Pendulum-v1", f"--dataset={pendulum_log}", f"--out={place.url}"]
    assert sweep.main([*flags, "--dry_run"]) == 0
    name = "results/" + capsys.readouterr().out.split()[2]
    place.put(name)
    assert sweep.main(flags) == 2
    assert place.files()[name] == MINE


def test_a_checkpoint_is_saved_outside_a_slice_that_has_no_coordinator(tmp_path, monkeypatch):
    monkeypatch.setattr("jax.process_count", lambda *_: 4)
    monkeypatch.setattr("orbax.checkpoint.Checkpointer", None)  # it would wait for the rest
    checkpoints.save(tmp_path, 1, {"n": np.full((), 7.0)})
    assert checkpoints.restore(tmp_path, 1, {"n": np.ones(())}) == {"n": 7}
