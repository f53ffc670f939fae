"""Tables as text and as HTML."""

import html
import math
import textwrap
from collections.abc import Sequence

import polars as pl

MOST_ROWS = 40


def _digits(series: pl.Series) -> list[str]:
    """Numbers with one count of decimals, enough for four digits of a typical value."""
    values = series.to_list()
    sizes = sorted(abs(value) for value in values if value and math.isfinite(value))
    if sizes and (sizes[len(sizes) // 2] < 1e-5 or sizes[-1] >= 1e13):
        return ["null" if value is None else f"{value:.4g}" for value in values]
    decimals = max(1, 3 - math.floor(math.log10(sizes[len(sizes) // 2]))) if sizes else 0
    decimals = decimals if any(size % 1 for size in sizes) else 0

    def write(value: float) -> str:
        return f"{value:.1e}" if 0 < abs(value) < 0.5 * 10**-decimals else f"{value:,.{decimals}f}"

    return ["null" if value is None else write(value) for value in values]


def cells(table: pl.DataFrame, keys: Sequence[str] = ()) -> list[list[str]]:
    """Each column's values as text. Keys are written in full, and other numbers are rounded."""

    def write(series: pl.Series) -> list[str]:
        if series.dtype.is_float() and series.name not in keys:
            return _digits(series)
        return ["null" if v is None else f"{v:.10g}" if isinstance(v, float) else str(v) for v in series]

    return [write(series) for series in table]


def _abridged(table: pl.DataFrame, keys: Sequence[str], most: int | None) -> list[list[str]]:
    if most is None or table.height <= most:
        return cells(table, keys)
    ends = cells(pl.concat([table.head(most // 2), table.tail(most // 2)]), keys)
    return [[*values[: most // 2], "...", *values[most // 2 :]] for values in ends]


def as_text(table: pl.DataFrame, keys: Sequence[str] = (), most: int | None = MOST_ROWS) -> str:
    padded = []
    for series, values in zip(table, _abridged(table, keys, most), strict=True):
        width = max(map(len, [series.name, *values]))
        padded.append(
            [v.rjust(width) if series.dtype.is_numeric() else v.ljust(width) for v in [series.name, *values]]
        )
    lines = ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]
    return "\n".join(
        lines + [f"({table.height:,} rows; all are in .table)"] * (table.height > (most or table.height))
    )


def as_html(
    table: pl.DataFrame, keys: Sequence[str] = (), most: int | None = MOST_ROWS, null: str = "null"
) -> str:
    sides = ["right" if series.dtype.is_numeric() else "left" for series in table]

    def row(tag: str, values: Sequence[str]) -> str:
        pairs = zip(sides, map(html.escape, values), strict=True)
        return "".join(["<tr>", *(f"<{tag} align={side}>{text}</{tag}>" for side, text in pairs), "</tr>"])

    columns = [[null if text == "null" else text for text in own] for own in _abridged(table, keys, most)]
    body = "\n".join(row("td", values) for values in zip(*columns, strict=True))
    return f"<table>\n<thead>{row('th', table.columns)}</thead>\n<tbody>\n{body}\n</tbody>\n</table>"


def note_lines(notes: Sequence[str]) -> list[str]:
    return [textwrap.fill(f"Note: {note}", 100, subsequent_indent="      ") for note in notes]


def wrapped(text: str) -> str:
    return textwrap.fill(text, 100)
