"""Delimited text, as people and spreadsheets save it."""

import csv
import io
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np
import polars as pl

from sojourn.data.readers.base import log
from sojourn.data.readers.cells import MOST_COLUMNS, CellReader, Cells, column_names, header_row, typed
from sojourn.data.readers.decoding import CHUNK, decoded
from sojourn.errors import DataError, choose, count, whole

MOST_HEADER_BYTES = 1 << 20
_SEPARATORS = "\t;|,"
_PREVIEW = 100


@dataclass(frozen=True)
class _Shape:
    separator: str
    skipped: int
    """The lines before the header."""
    header: list[str]


class Delimited(CellReader):
    """CSV and TSV files, gzipped or not."""

    suffixes = tuple(f".{kind}{packing}" for kind in ("csv", "tsv", "tab", "txt") for packing in ("", ".gz"))

    def untyped(
        self,
        path: Path,
        *,
        separator: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        skip: int | None = None,
        na: Sequence[str] | None = None,
        dates: str | None = None,
        short_rows: str = "error",
    ) -> Cells:
        """Everything is detected unless it is given; docs/files.md describes the options."""
        frame, usual = self.cells(path, separator, encoding, skip, short_rows)
        return Cells(frame, partial(typed, decimal=decimal, dates=dates, na=na, usual_decimal=usual))

    def cells(
        self, path: Path, separator: str | None, encoding: str | None, skip: int | None, short_rows: str
    ) -> tuple[pl.LazyFrame, str | None]:
        """The file as columns of text, and the decimal mark that usually goes with its separator."""
        choose("short_rows", short_rows, ("error", "fill"))
        source = decoded(path, encoding)
        with _opened(source) as file:
            shape = _shape(file.read(4 * MOST_HEADER_BYTES), separator, skip)
            file.seek(0)
            for _ in range(shape.skipped):
                file.readline()
            widest, records = _survey(file, shape, short_rows == "fill")
        names = column_names([*shape.header, *[""] * (widest - len(shape.header))])
        cells = pl.scan_csv(
            source,
            has_header=False,
            separator=shape.separator,
            skip_lines=shape.skipped,
            schema=dict.fromkeys(names, pl.String),
            missing_columns="insert",
            glob=False,
        ).slice(1, records - 1)
        # Separators at the end of a line make columns with no name, which must hold nothing.
        named = max((i for i, name in enumerate(shape.header, 1) if name.strip()), default=0)
        if spare := names[named:]:
            filled = pl.any_horizontal(pl.col(spare).str.strip_chars().fill_null("") != "")
            if (rows := cells.select(filled.arg_true().head(1)).collect()).height:
                raise DataError(
                    f"Row {rows.item() + 1} has more values than the header has names ({named}). Quote any "
                    f"value that holds {shape.separator!r}."
                )
        return cells.drop(spare), "," if shape.separator == ";" else None


def _opened(source: Path | bytes) -> BinaryIO:
    return source.open("rb") if isinstance(source, Path) else io.BytesIO(source)


def _shape(start: bytes, separator: str | None, skip: int | None) -> _Shape:
    """Find the separator and the header in the start of a file."""
    if not start.strip():
        raise DataError("The file is empty.")
    if len(start.partition(b"\n")[0]) > MOST_HEADER_BYTES:
        raise DataError(f"The first line is too long for a header: the limit is {MOST_HEADER_BYTES:,} bytes.")
    first = 0 if skip is None else whole("skip", skip, 0)
    lines = (
        start.decode(errors="ignore")
        .removeprefix("\ufeff")
        .split("\n", first + _PREVIEW)[first : first + _PREVIEW]
    )
    if (
        lines
        and lines[0].strip().lower().startswith("sep=")
        and len(declared := lines[0].rstrip("\r")[4:]) == 1
    ):
        separator, lines, first = separator or declared, lines[1:], first + 1
    separator = {"tab": "\t", "\\t": "\t"}.get(separator or "", separator)
    if separator is not None and len(str(separator).encode()) != 1:
        raise DataError(f"separator= must be one character, not {separator!r}.")
    if (
        most := max((line.count(mark) for line in lines for mark in separator or _SEPARATORS), default=0)
    ) >= MOST_COLUMNS:
        raise DataError(f"The file has {most + 1:,} columns; the limit is {MOST_COLUMNS:,}.")
    if not "".join(lines).strip():
        raise DataError("The file has no header: there is nothing after the lines that were skipped.")

    def split(mark: str) -> list[list[str]]:
        try:
            return [
                []
                if line.startswith("# ")
                else next(csv.reader([line.rstrip("\r")], delimiter=mark, skipinitialspace=True), [])
                for line in lines
            ]
        except csv.Error as error:
            raise DataError(f"The start of the file is not a table: {error}.") from error

    def merit(mark: str) -> tuple[bool, bool, int]:
        """A separator should split the header, and the rows below it into as many parts."""
        rows = split(mark)
        header = rows[header_row(rows)]
        widths = Counter(len(row) for row in rows if row)
        return len(header) > 1, 2 * widths[len(header)] > widths.total(), len(header)

    separator = separator or max(_SEPARATORS, key=merit)
    rows = split(separator)
    position = 0 if skip is not None else header_row(rows)
    if titles := [
        line.strip()
        for line, row in zip(lines[:position], rows, strict=False)
        if line.strip(f" \r{separator}")
    ]:
        log.warning(
            f"Skipped {count(len(titles), 'line')} above the header, starting with {titles[0][:60]!r}."
        )
    return _Shape(separator, first + position, rows[position])


def _survey(file: BinaryIO, shape: _Shape, fill: bool) -> tuple[int, int]:
    """Count every record's fields, since a row that is cut short would otherwise read as missing values.

    Returns the most fields in a record, and the number of records, the header among them, before any
    footnotes.
    """
    needed = max((i for i, name in enumerate(shape.header, 1) if name.strip()), default=1)
    widest, records, last_full, line, rest = len(shape.header), 0, 0, shape.skipped, b""
    short: list[tuple[int, int, int, bytes]] = []
    while chunk := file.read(CHUNK) or (b"\n" if rest and rest.count(b'"') % 2 == 0 else b""):
        text = rest + chunk
        raw = np.frombuffer(text, np.uint8)
        breaks, marks = np.flatnonzero(raw == 10), np.flatnonzero(raw == ord(shape.separator))
        ends = breaks
        if len(quotes := np.flatnonzero(raw == 34)):
            ends, marks = (found[np.searchsorted(quotes, found) % 2 == 0] for found in (breaks, marks))
        starts = np.concatenate([[0], ends + 1])
        fields = np.diff(np.searchsorted(marks, starts)) + 1
        for i in np.flatnonzero((fields < needed) & (np.diff(starts) > 1)):
            if len(short) < _PREVIEW and (
                content := text[starts[i] : ends[i]].strip(f" \t\r{shape.separator}".encode())
            ):
                short.append(
                    (
                        records + int(i),
                        line + int(np.searchsorted(breaks, starts[i])) + 1,
                        int(fields[i]),
                        content,
                    )
                )
        if len(full := np.flatnonzero(fields >= (min(needed, 2) if fill else needed))):
            last_full = records + int(full[-1])
        widest, records = max(widest, int(fields.max(initial=0))), records + len(ends)
        line, rest = line + int(np.searchsorted(breaks, starts[-1])), text[starts[-1] :]
        if len(rest) > 4 * CHUNK:
            break
    if rest:
        raise DataError(
            f'A quotation mark in line {line + 1} or below is never closed. Write a " within a value as "".'
        )
    for record, number, found, content in short:
        if record > last_full and found == 1 and b" " in content and len(short) < _PREVIEW:
            log.warning(f"Skipped line {number}, below the table: {content.decode(errors='replace')[:60]!r}.")
        elif not fill:
            raise DataError(
                f"Line {number} has {count(found, 'value')}, but the header has {needed} names. If the "
                "values that "
                'are left off are missing ones, pass short_rows="fill".'
            )
        else:
            last_full = max(last_full, record) if len(short) < _PREVIEW else records - 1
    return widest, last_full + 1
