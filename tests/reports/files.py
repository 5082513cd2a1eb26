"""Result files written by hand."""

import json

import numpy as np


def write_json(path, content):
    path.parent.mkdir(exist_ok=True)
    path.write_text(json.dumps(content))


def result(
    seed,
    gains,
    *,
    task="hopper-medium-v2",
    source="generated",
    checksum=None,
    name=None,
    **settings,
):
    base = [10.0 * seed + i for i in range(len(gains))]
    sides = {"base": base, "adapted": np.add(base, gains).tolist()}
    rest = {"lengths": [1] * len(gains), "successes": None, "ms_per_step": 1, "skipped_updates": 0}
    found = {
        "format": 1,
        "task": task,
        "source": source,
        "dataset": {"source": source, "name": task, "fingerprint": "f", "checksum": checksum},
        "environment": {"id": task, "kwargs": {}, "max_episode_steps": 1000},
        "training": {"agent_name": "rebrac", "preset": "small", "seed": seed, "settings": {}},
        "settings": {"sampler": "meanflow", "planner": "itpo", "update": "guarded", "leash": 2.0}
        | settings,
        "trust": {"leash": 2.0},
        "versions": {"device": "cpu"},
        "episode_seeds": list(range(len(gains))),
        "gain": {"of": "scores", "mean": np.mean(gains)},
        **{side: {"scores": x, "returns": x, **rest} for side, x in sides.items()},
    }
    if name:
        found["trial"] = {
            "name": name,
            "training": {},
            "control": settings,
            "tuned": {},
            "env": task,
            "preset": "small",
            "candidates": [],
        }
    return found
