"""Results as CSV, Parquet, JSON and xlsx."""

import json
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import polars as pl

from sojourn import _core
from sojourn.data.readers.base import log
from sojourn.errors import DataError
from sojourn.inference.result import Result

FORMAT = 1
"""The version of the JSON document, and of the same metadata in Parquet."""
MOST_SHEET_ROWS = 1_048_575
_FORMULA = r"^(?:[=@\t\r]|[-+].*[^\d.,])"


def _plain(value: Any) -> Any:
    """A value that JSON can hold. Infinities are the strings "inf" and "-inf"."""
    if isinstance(value, Mapping):
        return {str(key): _plain(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(inner) for inner in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value if isinstance(value, str | int | float | None) else str(value)


def _described(name: str, result: Result) -> dict[str, Any]:
    own = ("title", "keys", "variance", "level", "design_df", "assumptions", "notes")
    return {"name": name} | {key: getattr(result, key) for key in own}


def _document(results: list[dict[str, Any]], about: Mapping[str, Any]) -> str:
    whole = {"format": FORMAT, "sojourn": _core.__version__, **about, "results": results}
    return json.dumps(_plain(whole), ensure_ascii=False, indent=1)


def write_csv(table: pl.DataFrame, path: Path) -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    texts = pl.col(pl.String, pl.Categorical, pl.Enum).cast(pl.String)
    safe = table.with_columns(texts.str.replace(f"({_FORMULA})", "'$1"))
    safe = safe.rename(lambda name: re.sub(f"({_FORMULA})", r"'\1", name))
    if not safe.equals(table.with_columns(texts)):
        log.warning(
            "In the CSV file, text that a spreadsheet would run as a formula has an apostrophe in front."
        )
    safe.write_csv(path)


def write_parquet(
    table: pl.DataFrame, path: Path, name: str, result: Result, about: Mapping[str, Any]
) -> None:
    table.write_parquet(path, metadata={"sojourn": _document([_described(name, result)], about)})


def write_json(results: Mapping[str, Result], path: Path, about: Mapping[str, Any]) -> None:
    each = [
        _described(name, result)
        | {
            "table": result.table.to_dicts(),
            "tables": {key: table.to_dicts() for key, table in result.tables.items()},
        }
        for name, result in results.items()
    ]
    path.write_text(_document(each, about) + "\n", "utf-8")


def write_workbook(results: Mapping[str, Result], path: Path, about: Mapping[str, Any]) -> None:
    """A sheet for each table, and one that says what they are."""
    import xlsxwriter

    from sojourn.present.report import flat

    options = {
        "strings_to_formulas": False,
        "strings_to_urls": False,
        "default_date_format": "yyyy-mm-dd",
        "remove_timezone": True,
    }
    lines = [
        ("sojourn", _core.__version__),
        ("title", about["title"]),
        *(("note", note) for note in about["notes"]),
    ]
    with path.open("wb") as file, xlsxwriter.Workbook(file, options) as book:
        taken = {"about"}
        for name, result in results.items():
            lines += [("", ""), (name, f"{result.title}. {result._heading()}.")]
            for key, table in {"": result.table, **result.tables}.items():
                title = _sheet_name(f"{name} {key}", taken)
                _fill(book, title, table)
                lines.append(("sheet", f"{title}: {result._tables.get(key, 'Estimates')}"))
            lines += [
                *(("assumption", text) for text in result.assumptions),
                *(("note", n) for n in result.notes),
            ]
        lines += [("", ""), *flat(about["settings"]).items()]
        _fill(book, "About", pl.DataFrame(lines, ["item", "value"], orient="row"))


def _sheet_name(wanted: str, taken: set[str]) -> str:
    name = stem = re.sub(r"[\[\]:*?/\\']", " ", wanted).strip()[:31] or "result"
    while name.lower() in taken:
        name = f"{stem[:26]} {len(taken) + (name != stem)}"
        stem += "_"
    taken.add(name.lower())
    return name


def _fill(book: Any, name: str, table: pl.DataFrame) -> None:
    if table.height > MOST_SHEET_ROWS:
        raise DataError(
            f"A sheet holds {MOST_SHEET_ROWS:,} rows, but {name!r} has {table.height:,}. Write CSV or "
            "Parquet."
        )
    sheet, bold = book.add_worksheet(name), book.add_format({"bold": True})
    for place, series in enumerate(table):
        sheet.write_string(0, place, series.name, bold)
        for row, value in enumerate(series, 1):
            value = _plain(value) if isinstance(value, float) else value
            # A workbook has no dates before 1900.
            value = str(value) if getattr(value, "year", 1900) < 1900 else value
            if value is not None:
                (sheet.write_string if isinstance(value, str) else sheet.write)(row, place, value)
    sheet.freeze_panes(1, 0)
    sheet.autofit()
