"""Lists the study's jobs. Each is one of our commands, so each resumes as that command does."""

import dataclasses
import importlib.util
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from itpo_jax.commands.benchmark.record import Benchmark
from itpo_jax.evaluation.results import Result
from itpo_jax.run.summary import Summary

TASK = "walker2d-medium-replay"
_STAGES = ("rebrac", "reward", "ensemble", "judge", "value", "diffusion", "meanflow")
_TINY = ["--steps=4", *(f"--{x}.{key}=8" for x in _STAGES for key in ("width", "batch_size"))]


@dataclasses.dataclass(frozen=True)
class Job:
    name: str
    words: list[str]  # after `itpo`
    read: Callable[[], dict[str, Any]] = dict  # what it found, once it is done


def _benchmark(name: str, part: str, folder: Path, rehearsal: bool, *flags: str) -> Job:
    out = folder / f"{name}.json"
    words = ["benchmark", f"--parts={part}", f"--run_dir={folder}", f"--out={out}"]
    words += ["--quick", "--rounds=1"] if rehearsal else ["--rounds=20"]

    def read() -> dict[str, Any]:
        found = Benchmark.read(out)
        return found.parts[part] | {"machine": found.machine}

    return Job(name, [*words, *flags], read)


def checks(folder: Path, rehearsal: bool) -> list[Job]:
    """Returns the self-test, and the benchmarks that the targets are about."""
    jobs = [
        Job("selftest", ["selftest"]),
        _benchmark("step", "step", folder, rehearsal),
        _benchmark("seeds", "seeds", folder, rehearsal),
    ]
    if importlib.util.find_spec("torch"):
        jobs.append(_benchmark("torch", "step", folder, rehearsal, f"--torch={sys.executable}"))
    return jobs


def comparisons(folder: Path, rehearsal: bool) -> list[Job]:
    """Returns the benchmarks that can wait for the first seed."""
    return [_benchmark("filling", "filling", folder, rehearsal)]


def main_commands(folder: Path, seed: int, rehearsal: bool) -> list[Job]:
    """Returns one seed's training and evaluation. Seeds after the first run Algorithm 1 alone."""
    run = folder / f"seed{seed}"
    out, alone = run / "result.json", ["--update=paper"] if seed else []
    train = ["train", f"--env={TASK}", "--preset=paper", f"--seed={seed}"]
    train += ["--dataset=generated", *_TINY] if rehearsal else ["--dataset=generated-full"]
    # Two episodes fill a device, and an episode that is under way cannot be resumed.
    play = ["eval", "--K=10", f"--seed={1000 * seed}", "--parallel=2"]
    play += ["--episodes=2", "--max_episode_steps=3", "--M=2"] if rehearsal else []
    both = [f"--run_dir={run}", "--sampler=diffusion", *alone]

    def scores() -> dict[str, Any]:
        result = Result.read(out)
        sides = {"base": result.base, "paper": result.paper}
        sides["guarded"] = None if alone else result.adapted
        return {name: played and played.scores for name, played in sides.items()} | {
            "settings": result.paper_settings,
            "skipped": result.paper_skipped,
            "ms_per_step": result.paper and result.paper.ms_per_step,
            "versions": result.versions,
        }

    return [
        Job(f"train {seed}", [*train, *both], lambda: Summary.read(run / "summary.json").stages),
        Job(f"evaluate {seed}", [*play, *both, f"--out={out}"], scores),
    ]
