"""One result in a few lines."""

from typing import Any

import numpy as np


def controller_name(result: dict[str, Any]) -> str:
    settings = result["settings"]
    if settings["planner"] != "itpo":
        return str(settings["planner"])
    method = {"meanflow": "FlowMPC", "diffusion": "DiffMPC"}[settings["sampler"]]
    return f"{method} ({settings['update']})"


def describe_result(result: dict[str, Any]) -> str:
    """A short table."""
    gain = result["gain"]
    lines = []
    for key, label in {
        "base": result["training"]["agent_name"],
        "adapted": controller_name(result),
    }.items():
        played = result[key]
        columns = {
            "score": played["scores"],
            "return": played["returns"],
            "success": played["successes"],
        }
        means = {name: np.mean(values) for name, values in columns.items() if values is not None}
        means["ms/step"] = played["ms_per_step"]
        lines.append(f"{label:<20}" + "".join(f"{value:>10.2f}" for value in means.values()))
    lines.insert(0, " " * 20 + "".join(f"{name:>10}" for name in means))
    spread = "one episode gives no interval"
    if gain["low"] is not None:
        count = len(result["episode_seeds"])
        spread = (
            f"95% interval over {count} paired episodes: {gain['low']:+.2f} to {gain['high']:+.2f}"
        )
    lines.append(f"Gain in {gain['of'][:-1]}: {gain['mean']:+.2f} ({spread})")
    if skipped := result["adapted"]["skipped_updates"]:
        lines.append(f"{skipped:,} updates were skipped because they were not finite.")
    return "\n".join(lines)
