"""This file has the version of each stored format, and all that is known of the older ones.

A reader passes what it has parsed through `upgraded`, and then sees today's format alone. A key
that an older file lacks takes its dataclass default, so a new default must mean the old behaviour.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from itpo_jax.core.errors import require
from itpo_jax.core.settings import Changes, Scalar

Content = dict[str, Any]

# Up to run format 2, Orbax wrote these beside a checkpoint's arrays. The first marks it as whole.
OLD_CHECKPOINT_FILES = ("_CHECKPOINT_METADATA", "commit_success.txt")

# The settings of the first release's guard, with the values at which they did nothing.
RETIRED_SETTINGS: Changes = {
    "blend": False,
    "reward_weight": 1.0,
    "noise_scale": 1.0,
    "per_weight": False,
}

# Version 1 stored a safety check's reason as a sentence. These are the ways that they began.
_REASONS = {
    "fewer than": "too_few_rows",
    "the model predicts held-out": "inaccurate_model",
    "episodes played in the judge blow up": "diverges",
    "adapting brings no clear gain": "no_gain",
    "adapting leads where the models disagree": "disagreement",
    "the log covers an episode's first steps": "poor_start",
    "the log covers the base policy's first steps too thinly to trust": "poor_start_modest_gain",
    "the log covers the base policy's first steps too thinly for": "poor_start_inaccurate_model",
    "in the judge, the controller falls": "fails_early",
    "the gain in the judge is too slight": "slight_gain",
    "the base policy lasts too long": "not_worth_the_risk",
    "the base policy may well stay up": "base_may_survive",
    "it gains in the judge": "gains",
    "from the base policy's own weights": "update_gains",
    "adapting earned a mean": "real_episodes",
}


def _reason(sentence: str) -> str:
    return {sentence.startswith(start): code for start, code in _REASONS.items()}[True]


def _safety_check_1(check: Content) -> Content:
    if check.get("settings") is None:  # it was made on the first release's guard
        return check | {"reason": "outdated"}
    check = check | {"refused": check.get("refused") and _reason(check["refused"])}
    if pairs := re.findall(r"(-?[\d,]+\.\d) in (\d+)", check["reason"]):
        check["real"] = [[float(mean.replace(",", "")), int(count)] for mean, count in pairs]
    return check | {"reason": _reason(check["reason"])}


def _summary_1(summary: Content, path: Path) -> Content:
    checks = {name: _safety_check_1(each) for name, each in summary["trust"].items()}
    for check in checks.values():
        if check["reason"] == "outdated":  # it approves of no controller that still exists
            check["leash"] = 0.0
    return summary | {"trust": checks}


def _result_1(result: Content, path: Path) -> Content:
    settings = {"critic": True, **result["settings"]}  # the first release had no other value
    if settings["planner"] == "itpo":
        settings.setdefault("optimizer", "sgd")
    check = result["trust"] and _safety_check_1(result["trust"])
    return result | {"settings": settings, "trust": check}


def _run_2(run: Content, path: Path) -> Content:
    return run | {"learns_ends": path.with_name("survival").exists()}


def _benchmark_1(benchmark: Content, path: Path) -> Content:
    parts = dict(benchmark["parts"])
    if "latency" in parts:  # its loop did not wait for the next control period
        parts["unpaced"] = parts.pop("latency")
    if "samplers" in parts:  # the first files timed Hopper alone, and did not name it
        parts["samplers"] = {
            name if name.count(" ") == 2 else f"hopper {name}": each
            for name, each in parts["samplers"].items()
        }
    return benchmark | {"parts": parts}


def _episode_log_1(arrays: Content, path: Path) -> Content:
    """Adds the score of the one episode that a file held."""
    rewards = arrays["rewards"]
    terminated, truncated, unfinished = range(3)
    end = terminated if arrays["terminals"][-1] else truncated
    score = rewards.sum(dtype=float), len(rewards), end if arrays["whole"] else unfinished
    return arrays | {"scores": np.array([score]), "score_players": arrays["player"][None]}


class Format(NamedTuple):
    version: int = 1
    # Each takes the content of that version to the next. Without one, the defaults are enough.
    migrations: Mapping[int, Callable[[Content, Path], Content]] = {}
    key: str = "format"  # under which a file has its version


FORMATS = {
    # 2 added coordinates, the actions' names and checksums. 3 declares the survival stage, and
    # marks its checkpoints itself, and may have a history, exogenous columns, a context and an
    # objective.
    # The version of run.json is that of the whole folder.
    "run": Format(3, {2: _run_2}),
    "summary": Format(2, {1: _summary_1}),
    "result": Format(2, {1: _result_1}),
    "benchmark": Format(2, {1: _benchmark_1}),
    "exported controller": Format(4),  # 2 added coordinates, 3 a history, and 4 the interface
    "episode log": Format(2, {1: _episode_log_1}, "itpo_episode_format"),
    "added rows": Format(key="itpo_rows_format"),
    "generated data": Format(),  # also in its file's name; raise it when the recipe changes
    "unchanged": Format(),  # every other file
}


def upgraded(kind: str, content: Content, path: Path) -> Content:
    """Returns a file's content in today's format, or refuses a version that is not known."""
    version, migrations, key = FORMATS[kind]
    found = np.asarray(content[key]).item()
    require(
        found in range(1, version + 1),
        f"{path} has format version {found}, and this release reads up to {version}. "
        "Upgrade itpo-jax.",
    )
    for older in range(found, version):
        if older in migrations:
            content = migrations[older](content, path)
    return content


def identity_settings(settings: Changes) -> dict[str, Scalar]:
    """Returns a controller's settings as its stored episodes know them.

    Their digest says whose returns a log holds, so it must outlast settings that come and go.
    """
    known = {**settings, "chunk": 0}
    unread = ["goal", "max_action_change", "follow", "policy_only"]
    known = {name: value for name, value in known.items() if value or name not in unread}
    if "follow" not in known:
        known = {name: value for name, value in known.items() if not name.startswith("long_")}
    if known["planner"] == "itpo":
        known |= RETIRED_SETTINGS
    if known.get("optimizer") == "sgd":
        del known["optimizer"]
    return known


def unnamed_action_order(names: Iterable[str]) -> list[str]:
    """Returns the order of the actions in a run of format 1, which sorted them and kept no name."""
    return sorted(
        names, key=lambda x: [int(n) if n.isdecimal() else n for n in re.split(r"(\d+)", x)]
    )
