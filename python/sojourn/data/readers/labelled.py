"""The files of Stata, SPSS and SAS, with their value labels, special missing values and dates."""

import datetime as dt
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from sojourn.data.codes import label, labels
from sojourn.data.readers.base import Reader, log
from sojourn.errors import DataError, choose, count, listing

_1960, _1582 = dt.datetime(1960, 1, 1), dt.datetime(1582, 10, 14)
_SAS_MOMENTS = (
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|YEAR|YYQC|WKDATX)|(B|E|IS)8601D[TNZ]|NLDATM[LMS]?|EURDFDT"
)
_SAS_DAYS = (
    r"DATE|(DDMMYY|MMDDYY|YYMMDD|YYMM|MMYY|YYQR?)[BCDNPS]?|MONYY|YYMON|YEAR|JULIAN|(B|E|IS)8601DA"
    r"|(WORD|WEEK)DAT[EX]|NLDATE[LMSW]?|EURDF(DD|DE|MY|WDX|WKX)"
)
Decode = Callable[[pl.Series, str], pl.Series]


def _after(start: dt.datetime, values: pl.Series, milliseconds: float) -> pl.Series:
    return (values * milliseconds).round().cast(pl.Int64).cast(pl.Duration("ms")) + pl.Series(
        [start], dtype=pl.Datetime("ms")
    )


def _stata_dates(values: pl.Series, form: str) -> pl.Series:
    """A week, month, quarter or half-year becomes its first day."""
    unit = re.match(r"%-?(?:t([cCdwmqh])|(d))", form) or [None, None, None]
    kind, periods = unit[1] or unit[2], {"w": 52, "m": 12, "q": 4, "h": 2}
    if kind in periods:
        number = pl.lit(values.cast(pl.Int64))
        year, part = number // periods[kind] + 1960, number % periods[kind]
        first = pl.date(year, 1 if kind == "w" else 1 + part * (12 // periods[kind]), 1)
        return pl.select(first + pl.duration(days=7 * part * (kind == "w"))).to_series()
    return (
        values
        if kind is None
        else _after(_1960, values, 864e5).dt.date()
        if kind == "d"
        else _after(_1960, values, 1)
    )


def _spss_dates(values: pl.Series, form: str) -> pl.Series:
    if re.match("DATETIME|YMDHMS", form):
        return _after(_1582, values, 1e3)
    return _after(_1582, values, 1e3).dt.date() if re.match("[AEJS]?DATE|QYR|MOYR|WKYR", form) else values


def _sas_dates(values: pl.Series, form: str) -> pl.Series:
    form = form.upper().rstrip("0123456789.")
    if re.fullmatch(_SAS_MOMENTS, form):
        return _after(_1960, values, 1e3)
    return _after(_1960, values, 864e5).dt.date() if re.fullmatch(_SAS_DAYS, form) else values


def _load(function: str, path: Path, **options: Any) -> tuple[Any, Any]:
    import pyreadstat

    try:
        return getattr(pyreadstat, function)(path, output_format="dict", **options)  # type: ignore[no-any-return]
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        raise DataError(f"The file is damaged, of another kind, or needs encoding=: {error}") from error


def _column(
    name: str, cells: Sequence[Any], text: bool, ranges: Sequence[Any], tags: bool
) -> tuple[pl.Series, pl.Series]:
    """A column's values, and the special missing code of each row that has one."""
    if text:
        values = pl.Series(name, cells, pl.String).str.strip_chars().replace("", None)
        codes = pl.repeat(None, len(values), dtype=pl.String, eager=True)
    else:
        values = pl.Series(
            name,
            [None if isinstance(c, str) else c for c in cells] if tags else cells,
            pl.Float64,
            strict=False,
        )
        values = values.fill_nan(None)
        codes = pl.Series(
            [c if isinstance(c, str) else None for c in cells] if tags else [None] * len(cells),
            dtype=pl.String,
        )
    for limits in ranges:
        inside = ((values >= limits["lo"]) & (values <= limits["hi"])).fill_null(False)
        codes, values = labels(values).zip_with(inside, codes), values.set(inside, None)
    return values, codes


def _with_labels(values: pl.Series, named: Mapping[str, str]) -> pl.Series:
    """The labels if every value has one. A quantity with a labelled value or two stays a quantity."""
    written = labels(values)
    present = written.drop_nulls().unique().sort().to_list()
    known = [code for code in present if code in named]
    if known and len(known) == len(present) == len({named[code] for code in known}):
        order = labels(values.drop_nulls().unique().sort())
        return written.replace_strict(named, default=None).cast(pl.Enum([named[code] for code in order]))
    if known:
        meanings = listing(f"{code} is {named[code]!r}" for code in known)
        log.warning(
            f"Column {values.name!r} keeps its codes, since they do not each have a label of their own: "
            f"{meanings}."
        )
    return values


def _frame(cells: Mapping[str, Any], meta: Any, decode: Decode, use_labels: bool) -> pl.LazyFrame:
    choose("labels", use_labels, (True, False))
    columns = []
    for name, own in cells.items():
        text = meta.readstat_variable_types[name] == "string"
        values, codes = _column(
            name, own, text, meta.missing_ranges.get(name, ()), name in meta.missing_user_values
        )
        named = {label(code): str(word) for code, word in meta.variable_value_labels.get(name, {}).items()}
        if not text:
            if meta.readstat_variable_types[name] == "float":
                values = values.zip_with(
                    values == values.round(), values.cast(pl.Float32).cast(pl.String).cast(pl.Float64)
                )
            values = decode(values, meta.original_variable_types.get(name) or "").alias(name)
        if values.dtype.is_float() and ((values == values.round()) & (values.abs() < 2**53)).all():
            values = values.cast(pl.Int64)
        columns.append(
            _with_labels(values, named) if use_labels and named and not values.dtype.is_temporal() else values
        )
        if codes.count():
            reason = f"{name}_missing"
            while reason in cells:
                reason += "_"
            plain = {tag: f".{tag}" for tag in meta.missing_user_values.get(name, ())}
            columns.append(codes.replace(plain | (named if use_labels else {})).alias(reason))
            log.warning(
                f"Column {name!r} has {count(codes.count(), 'special missing value')}: null there, with "
                f"the reason in {reason!r}."
            )
    return pl.LazyFrame(columns)


class Stata(Reader):
    """Stata's data sets."""

    suffixes = (".dta",)

    def scan(self, path: Path, *, labels: bool = True, encoding: str | None = None) -> pl.LazyFrame:
        found = _load(
            "read_dta", path, encoding=encoding, user_missing=True, disable_datetime_conversion=True
        )
        return _frame(*found, _stata_dates, labels)


class Spss(Reader):
    """The system files of SPSS."""

    suffixes = (".sav", ".zsav")

    def scan(self, path: Path, *, labels: bool = True, encoding: str | None = None) -> pl.LazyFrame:
        found = _load(
            "read_sav", path, encoding=encoding, user_missing=True, disable_datetime_conversion=True
        )
        return _frame(*found, _spss_dates, labels)


class Sas(Reader):
    """The data sets and transport files of SAS. Value labels are in a separate `catalog`."""

    suffixes = (".sas7bdat", ".xpt")

    def scan(
        self,
        path: Path,
        *,
        labels: bool = True,
        encoding: str | None = None,
        catalog: str | Path | None = None,
    ) -> pl.LazyFrame:
        options = {"encoding": encoding, "disable_datetime_conversion": True}
        with path.open("rb") as file:
            transport = file.read(13) == b"HEADER RECORD"
        cells, meta = (
            _load("read_xport", path, **options)
            if transport
            else _load("read_sas7bdat", path, user_missing=True, **options)
        )
        if catalog is not None:
            formats = {
                name.upper(): own
                for name, own in _load("read_sas7bcat", Path(catalog), encoding=encoding)[
                    1
                ].value_labels.items()
            }
            used = {
                name: re.sub(r"[\d.]*$", "", form or "").upper()
                for name, form in meta.original_variable_types.items()
            }
            meta.variable_value_labels = {
                name: formats[form] for name, form in used.items() if form in formats
            }
        return _frame(cells, meta, _sas_dates, labels)
