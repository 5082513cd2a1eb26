"""Trains the runs that the benchmark times, and sets its sizes."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

from itpo_jax.control.controller import load_controller
from itpo_jax.data.load import load_dataset
from itpo_jax.planning import LEARNED
from itpo_jax.planning.trust_region import MAX_RADIUS
from itpo_jax.run.record import Run, open_run
from itpo_jax.training.train import train
from itpo_jax.world import SAMPLERS

# An observation that never changes looks like a changed plant, which would bring the long update.
USUAL_STEP: dict[str, Any] = {"leash": MAX_RADIUS, "long_H": 0}
_FITTED = ("reward", "diffusion", "meanflow")
_OURS = ("ensemble", "judge", "value")


@dataclasses.dataclass(frozen=True)
class Bench:
    root: Path
    rounds: int
    quick: bool  # tiny sizes, which check the benchmark itself and measure nothing of use
    d3rlpy: str | None
    torch: str | None = None
    other: str | None = None  # a checkout of another version

    def scaled(self, count: int) -> int:
        return max(count // 256, 2) if self.quick else count

    def paper_run(self, body: str = "hopper", *, guarded: bool = False) -> Run:
        """Returns a briefly trained run of the paper's networks.

        Its tables of a step are for Hopper.
        """
        settings: dict[str, Any] = {f"{name}.batch_size": 256 for name in ("rebrac", *_FITTED)}
        settings |= {f"{name}.ema": 0.99 for name in _FITTED}
        # The paper's step reads none of these.
        settings |= {
            f"{name}.{key}": 8 for name in _OURS for key in ("steps", "width", "batch_size")
        }
        if self.quick:
            settings |= {f"{name}.width": 16 for name in ("rebrac", *_FITTED)}
        # The other bodies only time a sampler, which costs the same however long it trained.
        name, steps = ("paper-sizes", 4000) if body == "hopper" else (f"paper-{body}", 20)
        options = {"update": "guarded" if guarded else "paper", "settings": settings}
        name, steps = ("paper-guarded", 20) if guarded else (name, steps)
        return self._run(name, body, preset="paper", steps=steps, **options)

    def small_run(self, body: str) -> Run:
        """Returns a default run for a CPU. With a poor model, its steps would be the long ones."""
        steps = 200 if self.quick else None
        return self._run(body, body, preset="small", steps=steps, samplers=["meanflow"])

    def whole_run(self) -> Run:
        """Returns a `small` run on Hopper, with every sampler and every planner's own models."""
        parts = {"samplers": list(SAMPLERS), "planners": list(LEARNED)}
        return self._run("whole", "hopper", preset="small", steps=20, **parts)

    def agent_run(self, agent: str) -> Run:
        """Returns a `small` run of another agent, with MeanFlow alone."""
        options = {"agent": agent, "samplers": ["meanflow"]}
        return self._run(agent, "hopper", preset="small", steps=20, **options)

    def _run(self, name: str, body: str, steps: int | None, **options: Any) -> Run:
        path = self.root / (name + "-quick" * self.quick)
        if not (path / "summary.json").exists():
            data = load_dataset("generated", env=f"{body}-medium-replay")
            train(data, path, steps=steps and self.scaled(steps), **options)
        return open_run(path)


def first_observation(run: Run) -> Any:
    with run.task.make() as env:
        observation, _ = env.reset(seed=0)
    return run.spaces.state(observation)


def actor(run: Run, calls: int = 1, **settings: Any) -> Callable[[], object]:
    """Returns a function that takes `calls` actions through `controller.act`."""
    controller, observation = load_controller(run.path, **settings), first_observation(run)
    return lambda: [controller.act(observation) for _ in range(calls)]
