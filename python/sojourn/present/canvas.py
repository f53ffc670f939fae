"""What all plots share: panels, colours, labels and legends."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import matplotlib as mpl
import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sojourn.arrays import Floats
from sojourn.data import times
from sojourn.errors import DataError

# The palette of Okabe and Ito, which survives the common forms of colour blindness.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#56B4E9", "#CC79A7", "#999999", "#F0E442")
MOST_PANELS = 36
MOST_LEGEND_ENTRIES = 14
_detached = ContextVar("detached", default=False)


@contextmanager
def off_screen() -> Iterator[None]:
    """Within this, figures are made without pyplot, so that no window or notebook shows them."""
    token = _detached.set(True)
    try:
        yield
    finally:
        _detached.reset(token)


def plain(text: object, width: int = 0) -> str:
    """Text that Matplotlib will not read as mathematics."""
    written = f"{text:g}" if isinstance(text, float) else str(text)
    return (textwrap.fill(written, width) if width else written).replace("$", r"\$")


def panels(
    count: int, title: str, *, width: float = 4.6, height: float = 3.3, columns: int | None = None
) -> tuple[Figure, list[Axes]]:
    """A figure with some empty panels."""
    if count > MOST_PANELS:
        raise DataError(
            f"The plot would have {count} panels; the limit is {MOST_PANELS}. Choose some rows with where=."
        )
    columns = columns or (count if count <= 3 else 2 if count == 4 else 3)
    rows = math.ceil(count / columns)
    size = (max(width * columns, 6.8), max(height * rows, min(1.25 * height, 4.2)) + 0.3)
    if _detached.get():
        figure = Figure(figsize=size, layout="constrained")
    else:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=size, layout="constrained")
    figure.suptitle(plain(title, int(11 * size[0])), x=0.01, ha="left", fontsize=12, fontweight="bold")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(color="0.92", linewidth=0.7)
        panel.set_axisbelow(True)
        panel.tick_params(labelsize=9)
    return figure, axes


def name(panel: Axes, title: str = "", x: str = "", y: str = "") -> None:
    panel.set_title(plain(title, 48), fontsize=10, loc="left")
    panel.set_xlabel(plain(x.replace("_", " ")))
    panel.set_ylabel(plain(y.replace("_", " ")))


def colours(count: int) -> list[Any]:
    return (
        list(PALETTE[:count])
        if count <= len(PALETTE)
        else list(mpl.colormaps["viridis"](np.linspace(0, 0.95, count)))
    )


def legend(place: Axes | Figure, handles: Sequence[Any], labels: Sequence[str], **options: Any) -> None:
    """A legend, if there is anything to tell apart. A long one shows evenly spaced entries."""
    if any(labels):
        chosen = np.unique(np.linspace(0, len(labels) - 1, MOST_LEGEND_ENTRIES).round().astype(int))
        # Matplotlib hides a label that starts with an underscore.
        texts = [plain(f"\u200b{labels[i]}" if labels[i].startswith("_") else labels[i], 40) for i in chosen]
        place.legend([handles[i] for i in chosen], texts, frameon=False, fontsize=8.5, **options)


def split(table: pl.DataFrame, keys: Sequence[str]) -> list[tuple[str, pl.DataFrame]]:
    """The parts of a table, each with a label. A clock's part is labelled with its interval."""
    keys = [
        key
        for key in keys
        if not (key.endswith("_end") and key[:-4] in table.columns) and table[key].null_count() < table.height
    ]
    if not keys:
        return [("", table)]

    def word(row: dict[str, Any], key: str) -> str:
        value, name = row[key], key.replace("_", " ")
        if f"{key}_end" in row:
            return f"{name} {_text(value)}\u2013{_text(row[key + '_end'])}"
        if isinstance(value, str) and (key in ("state", "to", "term") or not value[:1].isdigit()):
            return (
                f"\u2192 {value}"
                if key == "to"
                else f"state {value}"
                if key == "state" and value.isdecimal()
                else value
            )
        return f"{name} {_text(value)}"

    def label(row: dict[str, Any]) -> str:
        return ", ".join(word(row, key) for key in keys).replace(", \u2192", " \u2192")

    return [(label(part.row(0, named=True)), part) for part in table.partition_by(keys, maintain_order=True)]


def _text(value: object) -> str:
    return "missing" if value is None else f"{value:g}" if isinstance(value, float) else str(value)


def floats(table: pl.DataFrame, name: str) -> Floats:
    """A column to draw: dates become years, and nulls leave gaps."""
    return times.on_axis(table[name], name)
