"""Draws a log on one page: its episodes' returns and lengths, and each column over time."""

import math

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from itpo_jax.data.dataset import Dataset
from itpo_jax.envs.spaces import column_names
from itpo_jax.reports.plots import BLUE, GREY, STYLE

_COLUMNS, _MOST_PANELS, _SPANS = 3, 60, 400


@matplotlib.rc_context(STYLE)
def log_figure(data: Dataset) -> Figure:
    actions = data.spaces.action_names or [f"action {i}" for i in range(data.spaces.action_size)]
    names = ["reward", *actions, *column_names(data.spaces.layout)]
    columns = [data.rewards, *data.actions.T, *data.observations.T]
    shown = min(len(names), _MOST_PANELS)
    rows = math.ceil((2 + shown) / _COLUMNS)
    figure = Figure(figsize=(4 * _COLUMNS, 1.6 * rows + 0.5), layout="constrained")
    returns, lengths, *panels = (
        figure.add_subplot(rows, _COLUMNS, i + 1) for i in range(2 + shown)
    )
    stops = np.flatnonzero(data.episode_ends()) + 1
    for axes, title, values in (
        (returns, "return of each episode", data.episode_returns),
        (lengths, "usable rows of each episode", np.diff(stops, prepend=0)),
    ):
        axes.plot(values, ".", color="black", markersize=4)
        axes.set_title(title, loc="left", fontsize=9)
    # The range over each span of rows, so that no spike is lost however long the log is.
    starts = np.unique(np.linspace(0, len(data), _SPANS, endpoint=False).astype(int))
    for axes, name, values in zip(panels, names, columns, strict=False):
        low, high = (each.reduceat(values, starts) for each in (np.minimum, np.maximum))
        for stop in stops[:-1] if len(stops) <= 50 else ():
            axes.axvline(stop, color=GREY, linewidth=0.4, zorder=0)
        axes.fill_between(starts, low, high, color=BLUE, linewidth=0.6)
        axes.set_title(name, loc="left", fontsize=9)
    for axes in figure.axes:
        axes.tick_params(labelsize=7)
    more = f"; {len(names) - shown} more are not drawn" * (len(names) > shown)
    figure.suptitle(f"{data.origin.name}: each column's range, by row{more}", fontsize=10)
    return figure
