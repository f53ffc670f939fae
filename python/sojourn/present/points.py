"""Estimates as points with intervals, one row each."""

import numpy as np
import polars as pl
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from sojourn.errors import DataError
from sojourn.inference.result import Result
from sojourn.present import canvas

MOST_POINTS = 150


def plot_points(result: Result, table: pl.DataFrame, *, log: bool = False) -> Figure:
    """A forest plot. Log hazard ratios are drawn as hazard ratios."""
    if table.height > MOST_POINTS:
        raise DataError(
            f"The plot would have {table.height:,} rows; the limit is {MOST_POINTS}. Choose some with where=."
        )
    ratios = "hazard_ratio" in table.columns
    if ratios and table["hazard_ratio"].count():
        table = table.filter(pl.col("hazard_ratio").is_not_null()).with_columns(
            pl.col("estimate", "lower", "upper").clip(-30, 30).exp()
        )
    labels = [canvas.split(table[i], result.keys)[0][0] for i in range(table.height)]
    figure, (panel,) = canvas.panels(1, result.title, height=0.9 + 0.28 * table.height)
    rows = np.arange(table.height)
    panel.hlines(
        rows,
        canvas.floats(table, "lower"),
        canvas.floats(table, "upper"),
        color=canvas.PALETTE[0],
        linewidth=1.8,
    )
    panel.plot(canvas.floats(table, "estimate"), rows, "o", color=canvas.PALETTE[0])
    panel.set_yticks(rows, [canvas.plain(label, 50) for label in labels])
    panel.set_ylim(table.height - 0.4, -0.6)
    if ratios or "p_value" in table.columns:
        panel.axvline(1 if ratios or result._scale == "log" else 0, color="0.3", linewidth=0.8)
    if ratios or log:
        panel.set_xscale("log")
        low, high = panel.get_xlim()
        steps = (1, 1.5, 2, 3, 5, 7) if high < 12 * low else (1, 2, 5) if high < 1e3 * low else (1,)
        panel.xaxis.set_major_locator(LogLocator(subs=steps) if high > 3 * low else MaxNLocator(6))
        panel.xaxis.set(
            major_formatter=FuncFormatter(lambda value, _: f"{value:g}"), minor_formatter=NullFormatter()
        )
    canvas.name(
        panel, x=f"{'hazard ratio' if ratios else 'estimate'}, with its {100 * result.level:g}% interval"
    )
    return figure
