"""Estimates along a clock: lines with bands, and stacked state probabilities."""

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sojourn.inference.result import Result
from sojourn.present import canvas

MOST_VERTICES = 3000


def thinned(line: pl.DataFrame) -> pl.DataFrame:
    """No more rows than can be seen: evenly spaced in rank, and in time."""
    if line.height <= MOST_VERTICES:
        return line
    time = canvas.floats(line, "time")
    even = np.searchsorted(time, np.linspace(time[0], time[-1], MOST_VERTICES // 2), "right") - 1
    return line[np.union1d(np.linspace(0, line.height - 1, MOST_VERTICES // 2).astype(int), even)]


def draw_lines(panel: Axes, lines: list[tuple[str, pl.DataFrame]], steps: bool) -> None:
    handles = []
    for colour, (_, whole) in zip(canvas.colours(len(lines)), lines, strict=True):
        line = thinned(whole)
        time, estimate, lower, upper = (
            canvas.floats(line, name) for name in ("time", "estimate", "lower", "upper")
        )
        marker = "o" if line.height < 12 and not steps else None
        handles += panel.plot(
            time,
            estimate,
            color=colour,
            linewidth=1.5,
            marker=marker,
            markersize=4,
            drawstyle="steps-post" if steps else "default",
        )
        panel.fill_between(
            time, lower, upper, color=colour, alpha=0.16, linewidth=0, step="post" if steps else None
        )
    canvas.legend(panel, handles, [label for label, _ in lines])


def line_keys(result: Result) -> tuple[list[str], list[str]]:
    """The keys that tell panels apart, and those that tell lines apart: groups share a panel."""
    own = [key for key in result.keys if key in ("state", "to")]
    groups = [key for key in result.keys if key not in ("time", *own)]
    return (own, groups) if groups else ([], own)


def plot_lines(
    result: Result, table: pl.DataFrame, *, clock: str = "time", quantity: str = "estimate"
) -> Figure:
    by_panel, by_line = line_keys(result)
    parts = canvas.split(table, by_panel)
    figure, axes = canvas.panels(len(parts), result.title)
    for panel, (title, part) in zip(axes, parts, strict=True):
        draw_lines(panel, canvas.split(part, by_line), steps=False)
        canvas.name(panel, title, clock, quantity)
    return figure


def plot_stacked(result: Result, table: pl.DataFrame, *, clock: str, steps: bool = False) -> Figure:
    parts = canvas.split(table, [key for key in result.keys if key not in ("time", "state")])
    states = table["state"].unique(maintain_order=True).to_list()
    figure, axes = canvas.panels(len(parts), result.title, width=5.4 if len(parts) > 1 else 8.2, height=3.7)
    for panel, (title, part) in zip(axes, parts, strict=True):
        layers = [thinned(part.filter(pl.col("state") == state)) for state in states]
        heights = [canvas.floats(layer, "estimate") for layer in layers]
        time = canvas.floats(layers[0], "time")
        handles = panel.stackplot(
            time, heights, colors=canvas.colours(len(states)), linewidth=0, step="post" if steps else None
        )
        panel.set_ylim(0, 1)
        panel.margins(x=0)
        canvas.name(panel, title, clock, "probability")
    canvas.legend(figure, handles[::-1], states[::-1], loc="outside right center")
    return figure
