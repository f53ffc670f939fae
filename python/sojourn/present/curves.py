"""Estimates along a clock: lines with bands, and stacked state probabilities."""

from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sojourn.arrays import Floats
from sojourn.estimators.curve import Curve
from sojourn.inference.result import Result
from sojourn.present import canvas

MOST_VERTICES = 3000
MOST_RISK_ROWS = 8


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
    result: Result,
    table: pl.DataFrame,
    *,
    clock: str = "time",
    quantity: str = "estimate",
    steps: bool = False,
) -> Figure:
    by_panel, by_line = line_keys(result)
    parts = canvas.split(table, by_panel)
    figure, axes = canvas.panels(len(parts), result.title)
    for panel, (title, part) in zip(axes, parts, strict=True):
        draw_lines(panel, canvas.split(part, by_line), steps)
        canvas.name(panel, title, clock, quantity)
    return figure


def plot_steps(result: Curve, table: pl.DataFrame, at_risk: bool) -> Figure:
    """Step functions with bands, and the numbers at risk below the axis."""
    by_panel, by_line = line_keys(result)
    parts = [(title, canvas.split(part, by_line)) for title, part in canvas.split(table, by_panel)]
    rows = min(max(len(lines) for _, lines in parts), MOST_RISK_ROWS) * at_risk
    figure, axes = canvas.panels(len(parts), result.title, height=3.3 + 0.2 * rows)
    for panel, (title, lines) in zip(axes, parts, strict=True):
        draw_lines(panel, lines, steps=True)
        canvas.name(panel, title, result.clock, result._quantity)
        panel.set_ylim(0, 1.02 if result._scale == "logit" and not by_panel else None)
        if at_risk:
            _risk_table(result, panel, lines)
    return figure


def _risk_table(result: Curve, panel: Axes, lines: list[tuple[str, pl.DataFrame]]) -> None:
    low, high = panel.get_xlim()
    ticks = np.array(
        [tick for tick in MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high) if low <= tick <= high]
    )
    panel.set_xticks(ticks)
    rows: dict[str, tuple[Floats, Any]] = {}
    for colour, (_, line) in zip(canvas.colours(len(lines)), lines, strict=True):
        keys = line.select(key for key in result.keys if key not in ("time", "to")).head(1)
        numbers = result._numbers_at_risk(keys.row(0, named=True) if keys.width else {}, ticks)
        if numbers is not None:
            label = canvas.split(keys, [key for key in keys.columns if key in line_keys(result)[1]])[0][0]
            rows.setdefault(label, (numbers, "0.2" if "to" in line_keys(result)[1] else colour))
    place: dict[str, Any] = {
        "textcoords": "offset points",
        "fontsize": 8.5,
        "va": "top",
        "annotation_clip": False,
    }
    if rows:
        heading = "At risk" if result._sample.sampling is None else "At risk, unweighted"
        panel.annotate(heading, (0, 0), (-30, -34), xycoords="axes fraction", fontweight="bold", **place)
    for i, (label, (numbers, colour)) in enumerate(list(rows.items())[:MOST_RISK_ROWS]):
        down = -48 - 12 * i
        panel.annotate(
            canvas.plain(label[:16]),
            (0, 0),
            (-14, down),
            xycoords="axes fraction",
            ha="right",
            color=colour,
            **place,
        )
        for tick, number in zip(ticks, numbers, strict=True):
            text = "" if np.isnan(number) else f"{number:,.0f}"
            panel.annotate(
                text,
                (tick, 0),
                (0, down),
                xycoords=("data", "axes fraction"),
                ha="center",
                color=colour,
                **place,
            )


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
