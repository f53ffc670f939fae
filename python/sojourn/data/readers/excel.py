"""Workbooks: Excel's and OpenDocument's."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import polars as pl

from sojourn.data.readers.base import log
from sojourn.data.readers.cells import CellReader, Cells, column_names, header_row, typed
from sojourn.errors import DataError, listing, unknown, whole

_TEXT = pl.col(pl.String)
_WRITTEN = (
    pl.when(_TEXT.str.contains(r"^-?\d+e-00\d+$"))
    .then(_TEXT.cast(pl.Float64, strict=False).cast(pl.String))
    .otherwise(_TEXT)
)
"""The usual form of the numbers that `_unmarked` wrote, for a column that stays text."""


def _unmarked(values: pl.Series) -> pl.Expr:
    """Fractions with no decimal mark, as 1234e-003, so that they mean the same whichever the text cells
    use.
    """
    parts = (
        pl.lit(values.cast(pl.String))
        .str.extract_groups(r"(?<whole>-?\d+)\.?(?<rest>\d*)(?:e(?<power>-\d+))?")
        .struct
    )
    places = parts["rest"].str.len_bytes().cast(pl.Int32) - parts["power"].cast(pl.Int32).fill_null(0)
    return pl.concat_str(parts["whole"], parts["rest"], pl.lit("e-00"), places)


class Excel(CellReader):
    """One sheet of a workbook."""

    suffixes = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")

    def untyped(
        self,
        path: Path,
        *,
        sheet: str | None = None,
        skip: int | None = None,
        decimal: str | None = None,
        na: Sequence[str] | None = None,
        dates: str | None = None,
    ) -> Cells:
        """Cells are typed as those of a text file are, so numbers and dates that were kept as text count."""
        import fastexcel

        try:
            cells = _first_with_data(fastexcel.read_excel(path), sheet, skip)
        except fastexcel.FastExcelError as error:
            raise DataError(
                f"This is not a workbook that can be read: {str(error).splitlines()[0]}"
            ) from error
        first = header_row(cells.head(100).rows()) if skip is None else 0
        above = [text for row in cells.head(first).rows() for text in row if text]
        if above:
            log.warning(f"Skipped what is above the header: {listing(map(repr, above), 3)}.")
        cells = cells.slice(first)
        cells = cells.select(series for series in cells if series.count())
        names = column_names(cells.head(1).select(_WRITTEN).row(0))

        def typing(text: pl.LazyFrame) -> pl.LazyFrame:
            return typed(text, decimal=decimal, dates=dates, na=na, usual_decimal=None).with_columns(_WRITTEN)

        return Cells(cells.slice(1).rename(dict(zip(cells.columns, names, strict=True))).lazy(), typing)


def _first_with_data(book: Any, sheet: str | None, skip: int | None) -> pl.DataFrame:
    if sheet is not None and str(sheet) not in book.sheet_names:
        raise unknown("sheet", sheet, book.sheet_names)
    for name in book.sheet_names if sheet is None else [str(sheet)]:
        cells = _cells(book, name, skip)
        if any(series.count() for series in cells):
            if sheet is None and len(book.sheet_names) > 1:
                others = listing(repr(other) for other in book.sheet_names if other != name)
                log.warning(f"Read the sheet {name!r}; sheet= chooses another: {others}.")
            return cells
    raise DataError("The workbook is empty." if sheet is None else f"The sheet {sheet!r} is empty.")


def _cells(book: Any, name: str, skip: int | None) -> pl.DataFrame:
    """Every cell as text."""
    place = {"header_row": None, "skip_rows": None if skip is None else whole("skip", skip, 0)}
    if book.load_sheet(name, header_row=None, n_rows=0).total_height <= (skip or 0):
        return pl.DataFrame()
    batch, errors = book.load_sheet(name, dtypes="string", **place).to_arrow_with_errors()
    texts, values = pl.DataFrame(batch), book.load_sheet(name, dtypes="float", **place).to_polars()
    # Only a cell that holds a number or a truth value can be read as one of the latter.
    kinds, columns = book.load_sheet(name, dtypes="boolean", **place).to_polars(), []
    for text, value, truth in zip(texts, values, kinds, strict=True):
        # As text a number is rounded to nine decimals.
        exact = pl.when((value != value.round()) & truth.is_not_null()).then(_unmarked(value)).otherwise(text)
        columns.append(pl.select(exact.str.strip_suffix(" 00:00:00").alias(text.name)).to_series())
    for error in errors.errors if errors else ():
        # A formula's error is no missing value: it stays as text, so that whatever uses it names it.
        kind = re.search(r"Error\((\w+)\)", error.detail)
        row, column = error.offset_position
        columns[column][row] = "#N/A" if kind and kind[1] == "NA" else f"#{kind[1] if kind else 'error'}!"
    return pl.DataFrame(columns)
