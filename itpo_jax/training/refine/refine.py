"""Plays rounds of real episodes, with a refit between them. docs/refine.md has the rules."""

import dataclasses
import functools
from collections.abc import Callable, Container, Sequence
from pathlib import Path

import gymnasium
import numpy as np
from tqdm import tqdm

from itpo_jax.agents.own import Policy
from itpo_jax.control.defaults import control_settings
from itpo_jax.control.identity import policy_ids
from itpo_jax.control.settings import ControlSettings
from itpo_jax.core.errors import ItpoError, require, warn
from itpo_jax.core.settings import check_counts, require_seed
from itpo_jax.core.types import Name
from itpo_jax.data.dataset import Dataset, Transitions
from itpo_jax.deploy.episode_log import EpisodeLog
from itpo_jax.evaluation.safety import candidate, is_unsure
from itpo_jax.planning.trust_region import MAX_RADIUS
from itpo_jax.planning.value import ValueConfig
from itpo_jax.run import progress, stages
from itpo_jax.run.pid import PID
from itpo_jax.run.record import Lineage, Run, open_run
from itpo_jax.run.refinement import EPISODES, NAME, RealEpisode, Refinement, Request
from itpo_jax.run.summary import EXPLANATIONS, MeanReturn, Reason, SafetyCheck
from itpo_jax.run.weights import value_state
from itpo_jax.store import checkpoints
from itpo_jax.store.folders import claimed, differences, require_same
from itpo_jax.store.location import Location
from itpo_jax.training.refine import candidates, refit, rows
from itpo_jax.training.refine.playing import play_into
from itpo_jax.training.train import summarise, train_stages

BOLDER = 1.5  # on the radius, at a refit, if the last top choice is the best controller yet
_ROUNDS = "rounds"


def refine(
    run_dir: Name,
    into: Name,
    *,
    episodes: int | None = None,
    data: Dataset | None = None,
    first: Dataset | None = None,
    seed: int = 0,
    refits: int | None = None,
    choose: bool = True,
    max_episode_steps: int | None = None,
    policy: Policy | PID | None = None,
    make_env: Callable[[], gymnasium.Env] | None = None,
) -> Path:
    """Writes a new run from a trained one and real episodes. The same call resumes.

    Args:
      run_dir: the run to start from, which stays as it is.
      into: the folder or URL of the new run.
      episodes: real ones to play. Default: 20, or none if `data` is given.
      data: new rows to refit on, such as an episode log.
      first: the log that the run was trained on, unless that has a public name.
      seed: of the real episodes.
      refits: of the models and the value. Default: 2, or 1 for fewer than 12 episodes.
      choose: with False, the controller that the safety check allows plays every episode.
      max_episode_steps: a cap on the episodes' length.
      policy: the `Policy` that the run was trained for, if it was given one.
      make_env: builds the environment, in place of the task's own. Its episodes must end.
    """
    parent, path = open_run(run_dir, policy), Location.of(into).forget()
    require(
        parent.objective is None,
        f"The run {run_dir} is for an objective. Refine the run for the logged reward, and then "
        "retarget the result.",
    )
    request = _request(parent, episodes, refits, choose, seed, max_episode_steps, data)
    require(
        not path.resolve().is_relative_to(parent.path.resolve()),
        f"{run_dir} stays as it is. Name a folder outside it with --into.",
    )
    require(
        bool(make_env or parent.task.env_id) or not request.episodes,
        f"The run {run_dir} has no simulator to play in. Record episodes in your own loop with "
        "load_controller(run_dir, log=FOLDER), and name that folder with --dataset.",
    )
    if make_env is None:
        make_env = functools.partial(parent.task.make, max_episode_steps=max_episode_steps)
        if request.episodes:
            with make_env() as env:
                limit = env.spec and env.spec.max_episode_steps
            require(
                bool(limit), f"{parent.task.env_id} has no step limit. Add --max_episode_steps."
            )
    added = rows.since_first(parent)
    first = rows.first_log(parent, first) if request.refits else None
    if data and first:
        data = rows.fitted_to(parent, data)
        added.append(rows.unseen(data, [first, *added]))
        require(len(added[-1]) > 0, f"The run has met every episode of {data.origin.name} already.")
    with claimed(path, NAME, "into"):
        if not (path / NAME).exists():
            Refinement(request=request).write(path / NAME)
        stored = Refinement.read(path / NAME).request
        require_same(path, differences(vars(stored), vars(request)), "into")
        if not (path / "summary.json").exists():
            _Refining(parent, path, request, first, added, make_env).finish()
        _clear_rounds(path)
    return path


def _request(
    parent: Run,
    episodes: int | None,
    refits: int | None,
    choose: bool,
    seed: int,
    max_episode_steps: int | None,
    data: Dataset | None,
) -> Request:
    episodes = (0 if data else 20) if episodes is None else episodes
    refits = candidates.default_refits(episodes) if refits is None else refits
    require_seed(seed)
    check_counts(max_episode_steps=max_episode_steps)
    require(
        episodes >= (not data), f"episodes must be at least 1, or 0 with --dataset; got {episodes}."
    )
    require(
        bool(data) <= refits <= max(episodes, 1),
        f"refits must be from {int(bool(data))} to {max(episodes, 1)} here; got {refits}.",
    )
    require(bool(refits) or choose, "With no refit and no choice, nothing changes. Allow one.")
    parent.require_adaptable()
    sampler = control_settings(parent, {}).choices.sampler
    check = parent.summary().trust.get(sampler)
    if check is None or check.is_outdated:
        raise ItpoError(
            f"The run {parent.path} has no value learned in imagination. Repeat its "
            "training command, with no --update=paper, to add one."
        )
    return Request(
        parent=policy_ids(parent, candidate(parent, sampler, check.leash or MAX_RADIUS)).adapted,
        episodes=episodes,
        refits=refits,
        choose=choose,
        seed=seed,
        sampler=sampler,
        max_episode_steps=max_episode_steps,
        new_rows=data.fingerprint() if data else None,
    )


def _boldness(check: SafetyCheck) -> tuple[bool, bool]:
    return bool(check.fine_tuned_radius), bool(check.leash)


@dataclasses.dataclass
class _Refining:
    """Each decision follows from the episodes before it, so a second pass finds the same ones."""

    parent: Run
    path: Location
    request: Request
    first: Dataset | None
    added: Sequence[Transitions]
    make_env: Callable[[], gymnasium.Env]
    history: list[RealEpisode] = dataclasses.field(default_factory=list)

    def finish(self) -> None:
        runs, request = [self.parent], self.request
        if self.added:
            rows.write_added(self.path, rows.joined(self.added))
        choice, played, standing = self._allowed(self.parent), list[candidates.Returns](), 0
        counts = candidates.rounds(request.episodes, request.refits)
        if not request.choose:  # then no episode is needed after the last refit
            counts = [*candidates.rounds(request.episodes, request.refits - 1), 0]
        elif request.episodes <= candidates.TRIES + 1:
            counts = [request.episodes, *[0] * request.refits]
        with tqdm(
            desc="real episodes", total=request.episodes, disable=not request.episodes
        ) as bar:
            for index, count in enumerate(counts):
                if index:
                    top = candidates.best_of_all(played) == (index - 1, len(candidates.SHARES) - 1)
                    runs.append(self._refit(runs[-1], index, bolder=top and request.choose))
                    standing = index if request.choose else self._standing(runs, standing)
                    choice = choice if request.choose else self._allowed(runs[standing])
                returns = [self._base_returns(), *([] for _ in candidates.SHARES[1:])]
                for _ in range(count):
                    playing = candidates.next_choice(returns, choice) if request.choose else choice
                    returns[playing].append(self._play(runs[standing], index, playing))
                    bar.update()
                choice = candidates.best_choice(returns, choice) if request.choose else choice
                played.append(returns)
        compared = request.choose and candidates.is_enough(played)
        index, choice = candidates.best_of_all(played) if compared else (standing, 0)
        if index:
            self._train(runs[index], self._data(index), list(self.parent.summary().trust))
            if request.choose and not compared:
                index = self._standing(runs, 0)
        self._write(runs[index], choice if compared else None, [returns[0], *played[index][1:]])

    def _standing(self, runs: Sequence[Run], before: int) -> int:
        """Returns the refit whose controller stands.

        That is the last, unless its models are too uncertain to approve adapting while the
        controller `before` adapts. New rows make the models surer where they lie, so a log that has
        only grown can seem poorly covered elsewhere. That is no reason to give up a gain.
        """
        check, earlier = self._check(runs[-1]), self._check(runs[before])
        if not (is_unsure(check) and _boldness(earlier) > _boldness(check)):
            return len(runs) - 1
        warn(
            "The safety check cannot confirm the refitted controller: "
            f"{EXPLANATIONS[check.refused or check.reason]}. "
            "The previous controller stays, and the new rows are kept."
        )
        return before

    def _check(self, run: Run) -> SafetyCheck:
        return run.summary().trust[self.request.sampler]

    def _allowed(self, run: Run) -> int:
        """Returns the candidate that the safety check allows.

        Every candidate but the base is fine-tuned.
        """
        check = self._check(run)
        allowed = check.fine_tuned_radius if self.request.choose else check.leash
        share = allowed / (check.radius or 1)
        return max(int(np.abs(np.subtract(candidates.SHARES, share)).argmin()), int(share > 0))

    def _base_returns(self) -> list[float]:
        return [each.total_reward for each in self.history if not each.leash]

    def _control(self, run: Run, choice: int) -> ControlSettings:
        radius = float(value_state(run).weights.radius)
        radius = float(f"{candidates.SHARES[choice] * radius:.3g}")
        if self.request.choose:
            return candidate(run, self.request.sampler, radius)
        check = self._check(run)
        return candidate(run, self.request.sampler, check.leash, not check.refused)

    def _play(self, run: Run, refits: int, choice: int) -> float:
        log, control, number = (
            EpisodeLog(self.path / EPISODES),
            self._control(run, choice),
            len(self.history),
        )
        if len(log.scores()) == number:
            # Far from the seeds that evaluations begin at, so that theirs are fresh episodes.
            before = self.parent.lineage.real_episodes if self.parent.lineage else 0
            seed = np.random.default_rng([self.request.seed, before + number]).integers(
                2**30, 2**31
            )
            play_into(log, run, control, self.make_env, int(seed))
        player, total, *_ = log.scores()[number]
        require(
            player == policy_ids(run, control).adapted,
            f"The episodes in {self.path} were played by other controllers than this "
            "refinement's. Choose another --into; --dataset can name them, to keep their rows.",
        )
        self.history.append(RealEpisode(refits=refits, leash=control.radius, total_reward=total))
        Refinement(request=self.request, episodes=self.history).write(self.path / NAME)
        return total

    def _lineage(self) -> Lineage:
        first, fingerprint = rows.first_of(self.parent)
        real = [*self.added, *rows.played(self.path, len(self.history))]
        return Lineage(
            parent=Path(f"{self.parent.path.resolve()}").name,
            parent_fingerprint=self.parent.fingerprint,
            first=first,
            first_fingerprint=fingerprint,
            real_episodes=sum(len(part.episode_returns) for part in real),
            real_steps=sum(map(len, real)),
        )

    def _data(self, index: int) -> Dataset:
        """Returns the data on which that refit is trained."""
        assert self.first
        before = sum(each.refits < index for each in self.history)
        return rows.merged(self.parent, self.first, [*self.added, *rows.played(self.path, before)])

    def _refit(self, run: Run, index: int, *, bolder: bool) -> Run:
        """Trains a refit with only what its episodes need, since few refits are kept."""
        assert self.first
        data, radius = self._data(index), run.settings.of("value", ValueConfig).radius
        folder = self.path / _ROUNDS / str(index)
        changes = {"value.radius": radius * (BOLDER if bolder else 1)}
        run = refit.successor(run, len(self.first), data, folder, self._lineage(), changes)
        unread = {"reward", "judge"} if self.request.choose else {"reward"}
        self._train(run, data, [self.request.sampler], unread)
        return run

    def _train(
        self, run: Run, data: Dataset, samplers: Sequence[str], unread: Container[str] = ()
    ) -> None:
        names = stages.wanted_stages(run, samplers)
        train_stages([run], data, [name for name in names if name not in unread])
        if "judge" not in unread:
            summarise(run, data)

    def _write(self, run: Run, choice: int | None, returns: candidates.Returns) -> None:
        """Writes the new run.

        `choice` is None if no real episodes compare the last models' candidates.
        """
        summary, trust = run.summary(), run.summary().trust
        if choice is not None:
            radius = self._control(run, choice).radius
            trust = {
                name: dataclasses.replace(
                    check,
                    leash=radius,
                    reason=Reason.REAL_EPISODES,
                    real=_compared(returns, choice),
                    refused=None,
                    settings=(check.settings or {})
                    | {"leash": radius or check.radius or 0, "warm_start": True},
                )
                for name, check in trust.items()
            }
        trained = [name for name in stages.stages_of(run) if progress.is_trained(run, name)]
        refit.moved(run, self.path, self._lineage(), trained)
        # Only returns under this run's step limit are kept, or under none that was asked for.
        before = self.parent.lineage and Refinement.read(self.parent.path / NAME).request
        alike = not before or before.max_episode_steps == self.request.max_episode_steps
        base = [*(self.parent.summary().base_returns if alike else []), *self._base_returns()]
        dataclasses.replace(summary, trust=trust, base_returns=base).write(
            self.path / "summary.json"
        )


def _compared(returns: candidates.Returns, chosen: int) -> tuple[MeanReturn, MeanReturn]:
    """Returns what the best adapting candidate earned, and what the base policy did."""
    tried = (i for i in range(1, len(returns)) if returns[i])
    chosen = chosen or max(tried, key=lambda i: np.mean(returns[i]))
    adapted, base = (MeanReturn(float(np.mean(x)), len(x)) for x in (returns[chosen], returns[0]))
    return adapted, base


def _clear_rounds(path: Path) -> None:
    """Removes the weights of the intermediate runs. Their settings and metrics stay."""
    for folder in (path / _ROUNDS).glob("*/*/checkpoints"):
        checkpoints.discard(folder)
