"""Plots of an audit and of a sensitivity analysis."""

import polars as pl
from matplotlib.figure import Figure

from sojourn.errors import unknown
from sojourn.nonresponse import Audit, Sensitivity
from sojourn.present import canvas
from sojourn.present.rates import cell_lines, stairs

_SOURCES = {
    "population": ("0.55", "-", 3.2),
    "sample": (canvas.PALETTE[0], "-", 1.5),
    "respondents": (canvas.PALETTE[1], "--", 1.5),
}


def plot_sources(result: Audit, table: pl.DataFrame, x: str | None) -> Figure:
    """The rates of the population, the sample and the respondents, with a panel for each line of cells."""
    table, panels = table.filter(pl.col("to").is_not_null()), []
    for title, part in canvas.split(table, ["state", "to"]):
        along, lines = cell_lines(result, part, ["state", "to"], x)
        panels += [(", ".join(filter(None, (title, label))), along, line) for label, line in lines]
    figure, axes = canvas.panels(len(panels), "Rates from each source", width=4.2, height=2.9)
    sources = [name for name in _SOURCES if name in table.columns]
    for panel, (title, along, line) in zip(axes, panels, strict=True):
        across, *values = stairs(line, along, *sources)
        handles = []
        for rates, (colour, style, width) in zip(values, map(_SOURCES.__getitem__, sources), strict=True):
            handles += panel.plot(across, rates, color=colour, linestyle=style, linewidth=width)
        panel.set_ylim(0)
        canvas.name(panel, title, along or "", "rate")
    canvas.legend(figure, handles, sources, loc="outside lower center", ncols=3)
    return figure


def plot_sensitivity(result: Sensitivity, table: pl.DataFrame, x: str | None) -> Figure:
    """Each quantity against one assumption, with a line for each value of the others."""
    names = result._assumptions
    along = max(names, key=lambda name: table[name].n_unique()) if x is None else x
    if along not in names:
        raise unknown("assumption", along, names)
    quantity = [key for key in result.keys if key not in names]
    parts = canvas.split(table, quantity)
    figure, axes = canvas.panels(len(parts), result.title)
    for panel, (title, part) in zip(axes, parts, strict=True):
        lines, handles = (
            canvas.split(part, [name for name in names if name != along and part[name].n_unique() > 1]),
            [],
        )
        for colour, (_, line) in zip(canvas.colours(len(lines)), lines, strict=True):
            across, estimate, lower, upper = (
                canvas.floats(line, name) for name in (along, "estimate", "lower", "upper")
            )
            handles += panel.plot(across, estimate, color=colour, marker="o", markersize=3)
            panel.fill_between(across, lower, upper, color=colour, alpha=0.16, linewidth=0)
        if result.null is not None:
            panel.axhline(result.null, color="0.3", linewidth=0.9)
            tips = result.tipping_points.filter(assumption=along).join(
                part.select(quantity).head(1), on=quantity, how="semi", nulls_equal=True
            )
            if tips.height:
                handles += panel.plot(
                    tips[along], [result.null] * tips.height, "D", color="black", markersize=5
                )
                lines.append(("tipping point", tips))
        shown = [(handle, label) for handle, (label, _) in zip(handles, lines, strict=True) if label]
        canvas.legend(panel, [handle for handle, _ in shown], [label for _, label in shown])
        canvas.name(panel, title, f"assumed value for {along}", "estimate")
    return figure
