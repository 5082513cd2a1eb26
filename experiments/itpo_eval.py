"""Plays a run's base policy and its adapted policy on the same episode seeds.

python -m experiments.itpo_eval --sampler=diffusion --K=10
python -m experiments.itpo_eval --update=paper --M=512 --episodes=5
python -m experiments.itpo_eval --imagined
"""

import hashlib
import json
import sys
from collections.abc import Sequence

from absl.flags import FlagValues

from experiments._cli import Command
from itpo_jax.config.control import CONTROL, is_guarded
from itpo_jax.control.settings import control_settings, unjudged
from itpo_jax.core.errors import require
from itpo_jax.core.info import Info
from itpo_jax.evaluation import compare
from itpo_jax.evaluation.estimate import estimate
from itpo_jax.reports.result import describe_result
from itpo_jax.store import remote
from itpo_jax.store.files import require_replaceable
from itpo_jax.store.results import Diagnostics, Episode, Result
from itpo_jax.store.run import newest_finished, open_run

COMMAND = Command(__doc__)
COMMAND.flag("run_dir", str, "the run folder (default: the newest finished run under runs/)")
COMMAND.settings(CONTROL, show_defaults=False)
COMMAND.flag(
    "imagined", bool, "estimate in learned models (default: where the run has no simulator)"
)
COMMAND.flag("episodes", int, "episodes for each of the two policies", 10)
COMMAND.flag("max_episode_steps", int, "a cap on their length (default: the task's)")
COMMAND.flag("seed", int, "the first episode's seed", 0)
COMMAND.flag(
    "parallel", int, "episodes played side by side (default: what fits, up to 10 a device)"
)
COMMAND.flag("out", str, "where the result JSON goes (default: in the run folder)")
COMMAND.flag("diagnostics", str, "a folder for each adapted episode's diagnostics, as JSON")
COMMAND.flag("video", str, "film the first episode of both: a .gif or .mp4 (alone: by the result)")


def _evaluate(args: FlagValues) -> None:
    run = open_run(args.run_dir or newest_finished())
    control = control_settings(run, COMMAND.given())
    options = {name: getattr(args, name) for name in ("episodes", "seed", "max_episode_steps")}
    # Named for all that was asked, so that one evaluation does not overwrite another.
    tag = hashlib.sha256(json.dumps([control.flat(), options]).encode()).hexdigest()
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
    print(f"Controller: {control.describe()}", flush=True)
    verdict = run.summary().trust[sampler]
    if control.planning.update == "guarded" and args.leash is None and control.choices.verdict:
        print(verdict.describe(), flush=True)
    if caution := unjudged(control, verdict):
        print(caution, flush=True)

    def save_diagnostics(episode: Episode, info: Info) -> None:
        Diagnostics.of(run.task.name, episode.seed, info).write(traces[episode.seed])

    def save_result(result: Result) -> None:
        result.write(out)
        print(describe_result(result))
        print(f"Result: {remote.shown(out)}")

    job = compare.Job(
        run, control, args.seed, save_result, save_diagnostics if args.diagnostics else None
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
        print(f"To plot: python -m experiments.plot {args.diagnostics}/episode-{args.seed}.json")


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    for index, (word, after) in enumerate(zip(words, [*words[1:], "--"], strict=False)):
        if word == "--video" and after.startswith("-"):
            words[index] = "--video="
    return COMMAND.run(_evaluate, words)


if __name__ == "__main__":
    sys.exit(main())
