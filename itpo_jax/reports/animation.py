"""Animates planar bodies side by side, above what the controller finds. It needs no OpenGL."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from itpo_jax.reports.plots import BLUE, GREY, STYLE
from itpo_jax.store.files import MARK, replacing

_EVERY = 5  # steps for each frame


def limbs(model: Any, data: Any) -> np.ndarray:
    """Returns [limbs, 2 ends, (x, z)] for a MuJoCo body of capsules. Its floor comes first."""
    half = data.geom_xmat[1:, 2::3] * model.geom_size[1:, 1:2]
    return np.stack([data.geom_xpos[1:] - half, data.geom_xpos[1:] + half], 1)[..., ::2]


@matplotlib.rc_context(STYLE)
def animate(
    films: Mapping[str, np.ndarray],
    gains: Mapping[str, np.ndarray],
    event: tuple[int, str],
    period: float,
    path: Path,
) -> None:
    """Writes a GIF.

    Args:
      films: the base policy's `limbs` at each step, and then the controller's, by their titles.
      gains: each actuator's gain at each step, as the controller found it.
      event: the step of a change, and its words.
      period: the seconds of one step.
      path: where it goes.
    """
    figure = Figure(figsize=(7.2, 4.2), dpi=90, layout="constrained")
    canvas, steps = FigureCanvasAgg(figure), max(map(len, films.values()))
    panels: Any = figure.subplot_mosaic([list(films), ["found"] * 2], height_ratios=[3, 2])
    bodies = {}
    for (title, film), colour in zip(films.items(), (GREY, BLUE), strict=True):
        axes = panels[title]
        axes.set(ylim=(-0.1, 1.8), aspect="equal", title=title)
        axes.set_axis_off()
        marks = np.arange(-2, film[..., 0].max() + 2, 0.5)
        axes.plot(marks, 0 * marks - 0.04, "|-", color="black", linewidth=1)
        bodies[title] = axes.plot(*film[0].T, color=colour, linewidth=7, solid_capstyle="round")
    found, (step, words) = panels["found"], event
    found.set(xlim=(0, steps * period), ylim=(-1.3, 1.5), xlabel="seconds", ylabel="gain found")
    found.axvline(step * period, color="black", linewidth=1, linestyle=":")
    found.text(step * period, -1.15, f"{words} ", horizontalalignment="right")
    curves = {name: found.plot([], [], label=name)[0] for name in gains}
    found.legend(loc="lower left", frameon=False)
    frames = []
    for now in range(0, steps, _EVERY):
        for title, film in films.items():
            pose = film[min(now, len(film) - 1)]
            for line, ends in zip(bodies[title], pose, strict=True):
                line.set_data(*ends.T)
            panels[title].set_xlim(pose[0, 0, 0] - 1.5, pose[0, 0, 0] + 1.5)
            panels[title].set_title(title + ": failed" * (len(film) <= now))
        for name, curve in curves.items():
            curve.set_data(period * np.arange(len(gains[name]))[: now + 1], gains[name][: now + 1])
        canvas.draw()
        figure.set_layout_engine("none")
        frames.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
    timing = [round(1000 * _EVERY * period)] * (len(frames) - 1) + [1500]
    with replacing(path) as file:
        frames[0].save(
            file, save_all=True, append_images=frames[1:], duration=timing, loop=0, comment=MARK
        )
