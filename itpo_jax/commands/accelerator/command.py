"""Runs the self-test, the benchmark and the two main commands on a new accelerator, unattended.

itpo accelerator
itpo accelerator --stop_after=8 --out=study.json
itpo accelerator --rehearse

It downloads nothing. The work is cut into pieces of at most eight minutes, the most valuable
first, and the result file is whole after each. The same command goes on where it stopped.
"""

import dataclasses
import itertools
import math
import os
import subprocess
import sys
import time
from collections.abc import Iterable, Sequence
from pathlib import Path

from absl.flags import FlagValues

from itpo_jax.commands._cli import Command
from itpo_jax.commands.accelerator import jobs
from itpo_jax.commands.accelerator.jobs import Job
from itpo_jax.commands.accelerator.record import Outcome, Study, describe
from itpo_jax.core.errors import require
from itpo_jax.store.files import require_replaceable

PIECE_SECONDS = 8 * 60.0
SAVING_SECONDS = 20.0  # of a piece, for a job to save once it is told to stop
_MOST_PIECES = 4  # of one job in one call: a job that cannot resume must not run for ever

COMMAND = Command(__doc__)
COMMAND.flag("run_dir", str, "the folder for runs and logs", "runs/accelerator")
COMMAND.flag("out", str, "the result JSON (default: study.json in that folder)")
COMMAND.flag("minutes", float, "of the whole study: later seeds begin only if they fit", 25.0)
COMMAND.flag("stop_after", float, "minutes after which this call saves and returns")
COMMAND.flag("rehearse", bool, "tiny sizes: checks the study, and measures nothing", False)


def run_piece(words: Sequence[str], log: Path, seconds: float) -> int | None:
    """Returns the command's exit status, or None if its time ran out.

    It has a process of its own, since only one process can hold an accelerator's memory.
    """
    environment = os.environ | {"ITPO_OFFLINE": "1", "TQDM_MININTERVAL": "20"}
    with (
        log.open("w") as file,
        subprocess.Popen(
            [sys.executable, "-m", "itpo_jax", *words],
            stdout=file,
            stderr=subprocess.STDOUT,
            env=environment,
        ) as child,
    ):
        try:
            return child.wait(seconds - SAVING_SECONDS)
        except subprocess.TimeoutExpired:
            return None
        finally:
            child.terminate()
            try:
                child.wait(SAVING_SECONDS)
            except subprocess.TimeoutExpired:
                child.kill()


@dataclasses.dataclass
class _Runner:
    study: Study
    out: Path
    folder: Path
    deadline: float

    @property
    def seconds_left(self) -> float:
        return min(PIECE_SECONDS, self.deadline - time.monotonic())

    def is_done(self, job: Job) -> bool:
        return job.name in self.study.jobs and self.study.jobs[job.name].state == "done"

    def seconds_of(self, names: Iterable[str]) -> float:
        return sum(self.study.jobs[name].seconds for name in names if name in self.study.jobs)

    def finish(self, chain: Sequence[Job]) -> bool:
        """Runs jobs of which each needs the one before. Returns whether the last is done."""
        # A finished training is repeated, at little cost, in case this machine lacks its folder.
        return self.is_done(chain[-1]) or all(map(self._finish_one, chain))

    def _finish_one(self, job: Job) -> bool:
        for _ in range(_MOST_PIECES):
            if self.seconds_left < 2 * SAVING_SECONDS:
                break
            if (state := self._piece(job)) != "stopped":
                return state == "done"
        return False

    def _piece(self, job: Job) -> str:
        log, clock = self.folder / f"{job.name.replace(' ', '-')}.log", time.monotonic()
        print(f"{job.name}: running; its output goes to {log}", flush=True)
        status = run_piece(job.words, log, self.seconds_left)
        outcome = Outcome(
            state="stopped" if status is None else "failed" if status else "done",
            seconds=round(self.seconds_of([job.name]) + time.monotonic() - clock, 1),
            found=job.read() if status == 0 else {},
        )
        if status or (status == 0 and not outcome.found):
            lines = log.read_text(errors="replace").splitlines()[-7:]
            outcome = dataclasses.replace(outcome, output="\n".join(x[:400] for x in lines))
        self.study.jobs[job.name] = outcome
        self.study.write(self.out)
        print(f"{job.name}: {outcome.state}", flush=True)
        return outcome.state


def _study(args: FlagValues) -> None:
    stop_after = math.inf if args.stop_after is None else args.stop_after
    require(min(args.minutes, stop_after) >= 1, "--minutes and --stop_after must be at least 1.")
    folder, rehearsal = Path(args.run_dir), args.rehearse
    out = Path(args.out or folder / "study.json")
    require_replaceable(out, Study.is_in, "out")
    study = Study.read(out) if Study.is_in(out) else Study(rehearsal=rehearsal, jobs={})
    require(
        study.rehearsal == rehearsal,
        f"{out} is {'a rehearsal' if study.rehearsal else 'a real study'}. Choose another --out.",
    )
    folder = folder / "rehearsal" if rehearsal else folder
    folder.mkdir(parents=True, exist_ok=True)
    runner = _Runner(study, out, folder, time.monotonic() + 60 * stop_after)
    chains = [[job] for job in jobs.checks(folder, rehearsal)]
    chains += [last := jobs.main_commands(folder, 0, rehearsal)]
    chains += [[job] for job in jobs.comparisons(folder, rehearsal)]
    for chain in chains:
        runner.finish(chain)
    for seed in range(1, 2) if rehearsal else itertools.count(1):
        chain = jobs.main_commands(folder, seed, rehearsal)
        # The first seed also trained and played the guarded controller: about half of its time.
        before = runner.seconds_of(job.name for job in last) / (2 if seed == 1 else 1)
        expected = runner.seconds_of(study.jobs) + before
        fits = expected <= 60 * args.minutes or chain[0].name in study.jobs
        if not (runner.is_done(last[-1]) and fits):
            break
        chains.append(last := chain)
        runner.finish(chain)
    print(f"\n{describe(study)}\n\nResult: {out}")
    failed = [name for name, each in study.jobs.items() if each.state == "failed"]
    require(not failed, f"These failed: {', '.join(failed)}. Their logs are in {folder}.")
    whole = all(runner.is_done(chain[-1]) for chain in chains)
    print("The study is complete." if whole else "There is more to do. Repeat the command.")


def main(argv: Sequence[str] | None = None) -> int:
    return COMMAND.run(_study, argv)
