"""Plays a run's base policy, Algorithm 1 and the guarded controller on the same episode seeds.

itpo eval --sampler=diffusion --K=10
itpo eval --update=paper --M=512 --episodes=5
itpo eval --change=reversed:1@500
itpo eval --imagined

With --update, only that controller plays beside the base policy. Without it, --eta and the guard's
flags are for the guarded controller, --optimizer is for Algorithm 1, and the others are for both.
"""

import dataclasses
import shlex
import sys
from collections.abc import Sequence

from absl.flags import FlagValues

from itpo_jax.commands._cli import Command, invocation
from itpo_jax.control.defaults import control_settings, unchecked
from itpo_jax.control.settings import CONTROL, ControlSettings, check_values, is_guarded
from itpo_jax.core.digests import json_digest
from itpo_jax.core.errors import require
from itpo_jax.core.info import Info
from itpo_jax.envs import changes
from itpo_jax.evaluation import algorithm_1, compare
from itpo_jax.evaluation.estimate import default_length, estimate
from itpo_jax.evaluation.results import Diagnostics, Episode, Result
from itpo_jax.reports.result import describe_result
from itpo_jax.run.objectives import from_file
from itpo_jax.run.record import Run, newest_finished, open_run
from itpo_jax.store.files import require_replaceable
from itpo_jax.store.location import Location

COMMAND = Command(__doc__)
COMMAND.flag("run_dir", str, "the run folder (default: the newest finished run under runs/)")
COMMAND.settings(CONTROL, show_defaults=False)
COMMAND.flag(
    "imagined", bool, "estimate in learned models (default: where the run has no simulator)"
)
COMMAND.flag("objective", str, "the Python file of the objective that the run was trained for")
COMMAND.flag("change", str, f"of the plant, with @STEP for one in mid-episode: {changes.FORMS}")
COMMAND.flag("episodes", int, "episodes for each policy", 10)
COMMAND.flag("max_episode_steps", int, "a cap on their length (default: the task's)")
COMMAND.flag("seed", int, "the first episode's seed", 0)
COMMAND.flag(
    "parallel", int, "episodes played side by side (default: what fits, up to 10 a device)"
)
COMMAND.flag("out", str, "where the result JSON goes (default: in the run folder)")
COMMAND.flag("diagnostics", str, "a folder for each adapted episode's diagnostics, as JSON")
COMMAND.flag("video", str, "film the first episode of both: a .gif or .mp4 (alone: by the result)")


def _paper_too(
    run: Run, control: ControlSettings, args: FlagValues
) -> tuple[ControlSettings | None, str | None]:
    """Returns Algorithm 1's settings if it plays too, or else why it does not."""
    if args.update or control.planning.update != "guarded" or run.objective:
        return None, None
    flags = algorithm_1.paper_flags(control.choices.sampler, COMMAND.given())
    steps = args.episodes * (args.max_episode_steps or default_length(run))
    try:
        return algorithm_1.algorithm_1(run, flags, steps), None
    except algorithm_1.NotPlayed as reason:
        sizes = [
            name
            for name in ("episodes", "seed", "max_episode_steps", "change")
            if args[name].present
        ]
        flags |= {name: args[name].value for name in sizes}
        words = [f"--{name}={value}" for name, value in flags.items()]
        how = "Lower --M, or" if isinstance(reason, algorithm_1.TooSlow) else "Then"
        return None, f"{reason} {how} run: {invocation('itpo_eval')} {shlex.join(words)}"


def _evaluate(args: FlagValues) -> None:
    given, objective = check_values(COMMAND.given()), args.objective and from_file(args.objective)
    run = open_run(args.run_dir or newest_finished(), objective=objective or None)
    # Where both controllers play, --optimizer is for Algorithm 1 alone.
    both = not args.update and is_guarded(args.planner or "itpo")
    control = control_settings(run, given | {"optimizer": None} if both else given)
    absent = None
    if both and control.planning.update == "paper":
        control = control_settings(run, given)
        absent = "it is not trained. Repeat the training command without --update=paper."
    paper, skipped = _paper_too(run, control, args)
    options = {name: getattr(args, name) for name in ("episodes", "seed", "max_episode_steps")}
    # Named for all that was asked, so that one evaluation does not overwrite another.
    asked = [control.flat(), options, paper and paper.flat(), args.change]
    tag = json_digest(asked, 8)
    sampler, planner = control.choices.sampler, control.choices.planner
    method = control.planning.update if is_guarded(planner) else planner
    imagined = run.task.env_id is None if args.imagined is None else args.imagined
    require(
        not imagined or (args.video is None and not args.diagnostics and not args.change),
        "--video, --diagnostics and --change need real episodes, and these are imagined. Leave "
        "them out.",
    )
    name = f"{'imagined-' if imagined else ''}{sampler}-{method}-{tag}.json"
    out = Location.of(args.out or run.path / "results" / name)
    require_replaceable(out, Result.is_in, "out")
    seeds = range(args.seed, args.seed + args.episodes) if args.diagnostics else ()
    traces = {seed: Location.of(args.diagnostics) / f"episode-{seed}.json" for seed in seeds}
    for path in traces.values():
        require_replaceable(path, Diagnostics.is_in, "diagnostics")
    film = None
    if args.video is not None:
        from itpo_jax.evaluation import video  # not before it is needed: it slows the start

        film = Location.of(args.video or out.with_suffix(".gif"))
        video.require_renderer(run.task, film)
    print(f"Run: {run.path} ({run.task.name}, {run.origin.source} data)")
    for each in filter(None, (paper, control)):
        print(f"Controller: {each.describe()}", flush=True)
    check, guarded = run.summary().trust.get(sampler), control.planning.update == "guarded"
    if check and guarded and args.leash is None and control.choices.verdict:
        print(check.describe(), flush=True)
    if caution := unchecked(control, check):
        print(caution, flush=True)

    def save_diagnostics(episode: Episode, info: Info) -> None:
        Diagnostics.of(run.task.name, episode.seed, info).write(traces[episode.seed])

    def save_result(result: Result) -> None:
        if control.planning.update == "paper" and is_guarded(planner):
            result = compare.with_paper(result, result)
        result = dataclasses.replace(result, paper_skipped=skipped)
        result.write(out)
        # The file holds no path of this machine, but the printed command needs the run's.
        where = shlex.quote(f"--run_dir={run.path}")
        shown = dataclasses.replace(result, paper_skipped=skipped and f"{skipped} {where}")
        print(describe_result(shown, absent))
        print(f"Result: {out}")

    job = compare.Job(
        run, control, args.seed, save_result, save_diagnostics if args.diagnostics else None, paper
    )
    sizes = {name: getattr(args, name) for name in ("episodes", "max_episode_steps", "parallel")}
    if imagined:
        estimate(job, **sizes)
    else:
        compare.evaluate([job], change=args.change, **sizes)
    if film:
        video.record(run, control, args.seed, args.max_episode_steps, film, args.change)
        print(f"Video: {film}")
    if args.diagnostics:
        first = shlex.quote(f"{args.diagnostics}/episode-{args.seed}.json")
        print(f"To plot: {invocation('plot')} {first}")


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    for index, (word, after) in enumerate(zip(words, [*words[1:], "--"], strict=False)):
        if word == "--video" and after.startswith("-"):
            words[index] = "--video="
    return COMMAND.run(_evaluate, words)
