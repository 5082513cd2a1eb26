"""Random faults leave a sweep's end as that of an unbroken one over the final inputs.

ITPO_FAULTS sets how many; `make faults` runs 200.
"""

import contextlib
import json
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from itpo_jax.commands import report, sweep
from itpo_jax.evaluation import compare
from itpo_jax.training import driver
from itpo_jax.training import train as training

FAULTS, PER_SWEEP = int(os.environ.get("ITPO_FAULTS", "10")), 10
GRID = ["--env=Pendulum-v1", "--dataset=log.npz", "--preset=smoke", "--steps=2", "--leash=2"]
GRID += ["--H=2", "--episodes=2", "--parallel=1", "--max_episode_steps=4", "--together=1"]
GRID += ["--seed=1", "--tune=eta"]
ETAS = ["--eta=0.01,0.1", "--eta=0.01,0.1,0.3"]
WRITES = {"os.rename", "os.remove", "os.rmdir", "os.mkdir"}
WATCHERS = []
sys.addaudithook(lambda event, _: WATCHERS and event in WRITES and WATCHERS[0]())


class Killed(BaseException):
    pass


class World:
    def __init__(self, log, seed):
        self.rows, self.rng, self.etas = dict(np.load(log)), np.random.default_rng(seed), ETAS[0]
        self.change_data()

    def sweep(self, out="out"):
        return sweep.main([*GRID, self.etas, f"--out={out}"])

    def kill(self):
        """Keeps the files as they are at a random write, so that no clean-up takes effect."""
        left = [int(self.rng.integers(1, 250) * self.rng.random()) + 1]

        def count():
            left[0] -= 1
            if left[0] == 0:
                WATCHERS.clear()
                with contextlib.suppress(OSError):  # Orbax's threads may be writing
                    shutil.copytree("out", "at_the_kill")
                raise Killed

        WATCHERS.append(count)
        with contextlib.suppress(Killed):
            self.sweep()
        WATCHERS.clear()
        if Path("at_the_kill").exists():
            shutil.rmtree("out")
            Path("at_the_kill").rename("out")

    def fail(self):
        owner, name = [(compare, "_describe"), (training, "member_of")][self.rng.integers(2)]
        real = getattr(owner, name)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(owner, name, lambda *x: real(*x) if self.rng.random() < 0.7 else 1 / 0)
            self.sweep()

    def delete(self):
        patterns = ["runs/*/*/checkpoints", "runs/*/rebrac", "runs/*/summary.json", "results/*/*"]
        if found := sorted(Path("out").glob(self.rng.choice(patterns))):
            path = found[self.rng.integers(len(found))]
            shutil.rmtree(path) if path.is_dir() else path.unlink()

    def change_data(self):
        scale = self.rng.choice([1, -1, 3])
        np.savez("log.npz", **self.rows | {"rewards": scale * self.rows["rewards"]})

    def change_grid(self):
        self.etas = ETAS[1]


def end_of(out, names):
    """Results on the final data, which may be in a folder beside those on earlier data."""
    wanted = json.loads(Path("unbroken", names[0]).read_text())["dataset"]
    found = {x: json.loads(x.read_text()) for x in sorted(Path(out).glob("results/*/[!.]*"))}
    current = [path for path, result in found.items() if result["dataset"] == wanted]
    others = {path.name for path in current} - {name.name for name in names}
    assert len(others) <= 1  # the earlier grid's final result is kept too
    paths = [path for path in current if path.name not in others]
    results = {path.name: found[path] for path in paths}
    for result in results.values():
        del result["base"]["ms_per_step"], result["adapted"]["ms_per_step"]
    assert report.main([*map(str, paths), f"--out={out}/report"]) == 0
    return results, Path(out, "report", "gains.csv").read_text()


@pytest.mark.parametrize("seed", range(FAULTS // PER_SWEEP))
@pytest.mark.slow
def test_a_sweep_through_faults_ends_as_an_unbroken_one(seed, pendulum_log, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(driver, "SAVE_EVERY_SECONDS", 0)
    world = World(pendulum_log, seed)
    faults = [world.kill, world.fail, world.delete, world.change_data, world.change_grid]
    # Each kind at least once, and a kill the most often.
    more = world.rng.choice(faults, PER_SWEEP - len(faults), p=[0.5, 0.15, 0.2, 0.15, 0])
    for fault in world.rng.permutation([*faults, *more]):
        if fault not in faults[:2] and world.rng.random() < 0.5:
            assert world.sweep() == 0  # so that there is finished work to spoil
        fault()
    assert world.sweep() == world.sweep("unbroken") == 0
    names = [path.relative_to("unbroken") for path in sorted(Path("unbroken").glob("results/*/*"))]
    assert len(names) == 4
    assert end_of("out", names) == end_of("unbroken", names)
    assert not any(Path("out", "failed", *name.parts[1:]).exists() for name in names)
