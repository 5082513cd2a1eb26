"""Plays a run's base policy, Algorithm 1 and the guarded controller on the same episode seeds.

python -m experiments.itpo_eval --sampler=diffusion --K=10
python -m experiments.itpo_eval --update=paper --M=512 --episodes=5
python -m experiments.itpo_eval --imagined

With --update, only that controller plays beside the base policy. Without it, --eta and the guard's
flags are for the guarded controller, --optimizer is for Algorithm 1, and the others are for both.
"""

import dataclasses
import hashlib
import json
import shlex
import sys
from collections.abc import Sequence

from absl.flags import FlagValues

from itpo_jax.commands._cli import Command
from itpo_jax.control.defaults import control_settings, unjudged
from itpo_jax.control.settings import CONTROL, ControlSettings, check_values, is_guarded
from itpo_jax.core.errors import require
from itpo_jax.core.info import Info
from itpo_jax.evaluation import algorithm_1, compare
from itpo_jax.evaluation.estimate import estimate, usual_length
from itpo_jax.evaluation.results import Diagnostics, Episode, Result
from itpo_jax.reports.result import describe_result
from itpo_jax.run.record import Run, newest_finished, open_run
from itpo_jax.store import remote
from itpo_jax.store.files import require_replaceable

COMMAND = Command(__doc__)
COMMAND.flag("run_dir", str, "the run folder (default: the newest finished run under runs/)")
COMMAND.settings(CONTROL, show_defaults=False)
COMMAND.flag(
    "imagined", bool, "estimate in learned models (default: where the run has no simulator)"
)
COMMAND.flag("episodes", int, "episodes for each policy", 10)
COMMAND.flag("max_episode_steps", int, "a cap on their length (default: the task's)")
COMMAND.flag("seed", int, "the first episode's seed", 0)
COMMAND.flag(
    "parallel", int, "episodes played side by side (default: what fits, up to 10 a device)"
)
COMMAND.flag("out", str, "where the result JSON goes (default: in the run folder)")
COMMAND.flag("diagnostics", str, "a folder for each adapted episode's diagnostics, as JSON")
COMMAND.flag("video", str, "film the first episode of both: a .gif or .mp4 (alone: by the result)")


def _beside(
    run: Run, control: ControlSettings, args: FlagValues
) -> tuple[ControlSettings | None, str | None]:
    """Returns Algorithm 1's settings if it plays too, or else why it does not."""
    if args.update or control.planning.update != "guarded":
        return None, None
    flags = algorithm_1.paper_flags(control.choices.sampler, COMMAND.given())
    steps = args.episodes * (args.max_episode_steps or usual_length(run))
    try:
        return algorithm_1.algorithm_1(run, flags, steps), None
    except algorithm_1.NotPlayed as reason:
        sizes = [name for name in ("episodes", "seed", "max_episode_steps") if args[name].present]
        flags |= {name: args[name].value for name in sizes}
        words = ["python", "-m", "experiments.itpo_eval", *(f"--{k}={v}" for k, v in flags.items())]
        how = "Lower --M, or" if isinstance(reason, algorithm_1.TooSlow) else "Then"
        return None, f"{reason} {how} run: {shlex.join(words)}"


def _evaluate(args: FlagValues) -> None:
    run, given = open_run(args.run_dir or newest_finished()), check_values(COMMAND.given())
    # Where both controllers play, --optimizer is for Algorithm 1 alone.
    both = not args.update and is_guarded(args.planner or "itpo")
    control = control_settings(run, given | {"optimizer": None} if both else given)
    absent = None
    if both and control.planning.update == "paper":
        control = control_settings(run, given)
        absent = "it is not trained. Repeat the training command without --update=paper."
    paper, skipped = _beside(run, control, args)
    options = {name: getattr(args, name) for name in ("episodes", "seed", "max_episode_steps")}
    # Named for all that was asked, so that one evaluation does not overwrite another.
    asked = [control.flat(), options, paper and paper.flat()]
    tag = hashlib.sha256(json.dumps(asked).encode()).hexdigest()
    sampler, planner = control.choices.sampler, control.choices.planner
    method = control.planning.update if is_guarded(planner) else planner
    imagined = run.task.env_id is None if args.imagined is None else args.imagined
    require(
        not imagined or (args.video is None and not args.diagnostics),
        "--video and --diagnostics need real episodes, and these are imagined. Leave them out.",
    )
    name = f"{'imagined-' * imagined}{sampler}-{method}-{tag[:8]}.json"
    out = remote.locate(args.out or run.path / "results" / name)
    require_replaceable(out, Result.is_in, "out")
    seeds = range(args.seed, args.seed + args.episodes) if args.diagnostics else ()
    traces = {seed: remote.locate(args.diagnostics) / f"episode-{seed}.json" for seed in seeds}
    for path in traces.values():
        require_replaceable(path, Diagnostics.is_in, "diagnostics")
    film = None
    if args.video is not None:
        from itpo_jax.evaluation import video  # not before it is needed: it slows the start

        film = remote.locate(args.video or out.with_suffix(".gif"))
        video.require_renderer(run.task, film)
    print(f"Run: {remote.shown(run.path)} ({run.task.name}, {run.origin.source} data)")
    for each in filter(None, (paper, control)):
        print(f"Controller: {each.describe()}", flush=True)
    verdict, guarded = run.summary().trust.get(sampler), control.planning.update == "guarded"
    if verdict and guarded and args.leash is None and control.choices.verdict:
        print(verdict.describe(), flush=True)
    if caution := unjudged(control, verdict):
        print(caution, flush=True)

    def save_diagnostics(episode: Episode, info: Info) -> None:
        Diagnostics.of(run.task.name, episode.seed, info).write(traces[episode.seed])

    def save_result(result: Result) -> None:
        if control.planning.update == "paper" and is_guarded(planner):
            result = compare.with_paper(result, result)
        result = dataclasses.replace(result, paper_skipped=skipped)
        result.write(out)
        # The file holds no path of this machine, but the printed command needs the run's.
        where = shlex.quote(f"--run_dir={remote.shown(run.path)}")
        shown = dataclasses.replace(result, paper_skipped=skipped and f"{skipped} {where}")
        print(describe_result(shown, absent))
        print(f"Result: {remote.shown(out)}")

    job = compare.Job(
        run, control, args.seed, save_result, save_diagnostics if args.diagnostics else None, paper
    )
    sizes = {name: getattr(args, name) for name in ("episodes", "max_episode_steps", "parallel")}
    if imagined:
        estimate(job, **sizes)
    else:
        compare.evaluate([job], **sizes)
    if film:
        video.record(run, control, args.seed, args.max_episode_steps, film)
        print(f"Video: {remote.shown(film)}")
    if args.diagnostics:
        first = shlex.quote(f"{args.diagnostics}/episode-{args.seed}.json")
        print(f"To plot: python -m experiments.plot {first}")


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    for index, (word, after) in enumerate(zip(words, [*words[1:], "--"], strict=False)):
        if word == "--video" and after.startswith("-"):
            words[index] = "--video="
    return COMMAND.run(_evaluate, words)
