"""From cells of text to typed columns. A type is chosen on the whole column, and no value is ever lost.

A column with any value that does not fit stays text, so that whatever uses it can name that value.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from sojourn.data.dates import UNAMBIGUOUS, as_moments
from sojourn.data.readers.base import Reader, log
from sojourn.errors import DataError, choose, listing

MISSING = ("", ".", "NA", "na", "N/A", "n/a", "#N/A", "NULL", "null", "\\N")
MOST_COLUMNS = 50_000
_FIGURES = r"^[-+\u2212]?[\d.,' \u00a0\u202f\u2019]*\d[.,]?(?:[eE][-+]?\d+)?$"
_SPACES = r"' \u00a0\u202f\u2019"


def column_names(header: Sequence[str | None]) -> list[str]:
    """A header's names, trimmed, with a name made up for any that is empty."""
    if len(header) > MOST_COLUMNS:
        raise DataError(f"The header has {len(header):,} columns; the limit is {MOST_COLUMNS:,}.")
    names = [(name or "").strip().strip("\ufeff\u200b") or f"column_{i}" for i, name in enumerate(header, 1)]
    if len(set(names)) < len(names):
        repeated = pl.Series(names).filter(pl.Series(names).is_duplicated()).unique(maintain_order=True)
        raise DataError(f"The header names a column more than once: {listing(map(repr, repeated))}.")
    return names


def header_row(rows: Sequence[Sequence[str | None]]) -> int:
    """The first row that is about as full as the table below it: titles have a cell or two."""
    filled = [sum(bool(cell and cell.strip()) for cell in row) for row in rows]
    fullest = max(filled, default=0)
    return next((i for i, cells in enumerate(filled) if cells >= max(0.6 * fullest, min(fullest, 2))), 0)


def _number(text: pl.Expr, decimal: str) -> pl.Expr:
    """Figures in the form that Polars parses: no grouping, and a point before decimals. The rest is
    unchanged.
    """
    point, group = (r"\.", ",") if decimal == "." else (",", r"\.")
    shape = (
        rf"^[-+\u2212]?(?:[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})+|\d*)(?:{point}\d*)?(?:[eE][-+]?\d+)?$"
    )
    plain = text.str.replace_all(f"[{group}{_SPACES}]", "").str.replace(",", ".").str.replace("\u2212", "-")
    return pl.when(text.str.contains(shape)).then(plain).otherwise(text)


def _evidence(text: pl.Expr, mark: str) -> pl.Expr:
    """Whether some figure can only be read with this mark before its decimals."""
    other = "," if mark == "." else "."
    forms = (
        rf"(?:0|\d{{4,}})?[{mark}]\d+",  # What comes before the mark is no group of thousands,
        rf"[\d{_SPACES}]+[{mark}](?:\d\d?|\d{{4,}})",  # or what comes after it is none,
        rf"[\d{other}]+[{other}]\d{{3}}[{mark}]\d+",  # or the other mark groups them.
    )
    only = rf"^[-+\u2212]?(?:{'|'.join(forms)})(?:[eE][-+]?\d+)?$"
    return text.str.contains(only).any()


def typed(
    cells: pl.LazyFrame,
    *,
    decimal: str | None,
    dates: str | None,
    na: Sequence[str] | None,
    usual_decimal: str | None,
) -> pl.LazyFrame:
    """Give each text column its type. `usual_decimal` settles figures such as 1,234 that read both ways."""
    choose("decimal", decimal, (None, ".", ","))
    choose("dates", dates, (None, "dmy", "mdy"))
    blanks = list(MISSING) if na is None else ["", *([na] if isinstance(na, str) else map(str, na))]
    names = [name for name, dtype in cells.collect_schema().items() if dtype == pl.String]
    trimmed = pl.col(pl.String).str.strip_chars()
    cells = cells.with_columns(pl.when(~trimmed.is_in(blanks)).then(trimmed))
    cells = cells.filter(pl.any_horizontal(pl.col(pl.String).is_not_null()))
    facts = _ask(cells, names, _first_questions)
    if any(own["total"] for own in facts.values()):
        log.warning("The last row looks like a total. It was read as data; if it is none, take it out.")
    chosen = _numbers(cells, names, facts, decimal, usual_decimal)
    chosen |= {
        name: pl.col(name).str.to_lowercase() == "true"
        for name in names
        if facts[name]["known"] and facts[name]["truths"]
    }
    chosen |= _dates(cells, [name for name in names if name not in chosen and facts[name]["dated"]], dates)
    # An accent may be one character or two, which must not make two groups.
    return cells.with_columns(**{name: pl.col(name).str.normalize() for name in names} | chosen)


def _ask(
    cells: pl.LazyFrame, names: Sequence[str], questions: Callable[[pl.Expr], dict[str, pl.Expr]]
) -> dict[str, dict[str, int]]:
    """Answer the same questions of several columns in one pass."""
    if not names:
        return {}
    asked = [(name, key, expression) for name in names for key, expression in questions(pl.col(name)).items()]
    answers = (
        cells.select(expression.alias(str(i)) for i, (_, _, expression) in enumerate(asked))
        .collect(engine="streaming")
        .row(0)
    )
    facts: dict[str, dict[str, int]] = {name: {} for name in names}
    for (name, key, _), answer in zip(asked, answers, strict=True):
        facts[name][key] = int(answer or 0)
    return facts


def _first_questions(text: pl.Expr) -> dict[str, pl.Expr]:
    return {
        "known": text.count(),
        "integers": text.cast(pl.Int64, strict=False).count(),
        "floats": text.cast(pl.Float64, strict=False).count(),
        "figures": text.str.contains(_FIGURES).sum(),
        # Leading zeros, or more digits than a float holds, mark an identifier.
        "identifier": text.str.contains(r"^(?:0\d+|\d{16,})$").any(),
        "total": text.last().str.contains(r"(?i)^(?:(?:grand )?total[st]?|summ?[ae]?):?$"),
        "truths": text.is_in(["true", "false", "True", "False", "TRUE", "FALSE"]).all(),
        "dated": text.str.contains(
            r"^(?:\d+[-/.] ?\d+[-/.] ?\d|\d+[-/. ]*[A-Za-z]{3}|[A-Za-z]{3,9}\.? \d)"
        ).all(),
    }


def _numbers(
    cells: pl.LazyFrame,
    names: Sequence[str],
    facts: dict[str, dict[str, int]],
    decimal: str | None,
    usual: str | None,
) -> dict[str, pl.Expr]:
    def mostly(name: str) -> bool:
        return 2 * max(facts[name]["figures"], facts[name]["floats"]) > facts[name]["known"]

    numeric = [name for name in names if mostly(name)]
    chosen = {
        n: pl.col(n).cast(pl.Int64)
        for n in numeric
        if facts[n]["integers"] == facts[n]["known"] and not facts[n]["identifier"]
    }
    rest = [name for name in numeric if facts[name]["integers"] < facts[name]["known"]]
    if (
        decimal != ","
        and usual != ","
        and all(facts[name]["floats"] == facts[name]["known"] for name in rest)
    ):
        return chosen | {
            name: pl.col(name).cast(pl.Float64) for name in rest if not facts[name]["identifier"]
        }
    marks = _ask(
        cells,
        rest,
        lambda text: (
            {mark: _evidence(text, mark) for mark in ".,"}
            | {"comma": text.str.contains(",", literal=True).any()}
        ),
    )
    seen = [mark for mark in ".," if any(own[mark] for own in marks.values())]
    plain = {}
    for name in rest:
        own = [mark for mark in ".," if marks[name][mark]]
        mark = decimal or next((found[0] for found in (own, seen) if len(found) == 1), None)
        if mark is None and not own and (usual or not marks[name]["comma"]):
            mark = "," if marks[name]["comma"] and usual == "," else "."
            if facts[name]["figures"] > facts[name]["integers"] and usual == ",":
                log.warning(
                    f"In column {name!r}, {mark!r} was taken to come before decimals, not thousands; "
                    "decimal= says otherwise."
                )
        if mark is not None:
            plain[name] = _number(pl.col(name), mark)
    counts = _ask(cells.with_columns(**plain), list(plain), _first_questions)
    for name, text in plain.items():
        own_facts = counts[name]
        kind = pl.Int64 if own_facts["integers"] == own_facts["known"] else pl.Float64
        if own_facts["floats"] < own_facts["known"]:
            chosen |= {} if facts[name]["dated"] else {name: text}
        elif not own_facts["identifier"]:
            chosen[name] = text.cast(kind)
    return chosen


def _dates(cells: pl.LazyFrame, names: Sequence[str], order: str | None) -> dict[str, pl.Expr]:
    """Columns of dates. One whose day and month could be either way follows the others, or else stays
    text.
    """
    iso = _ask(cells, names, lambda text: {"all": (_iso(text).is_not_null() == text.is_not_null()).all()})
    chosen = {name: _iso(pl.col(name)) for name in names if iso[name]["all"]}

    def questions(text: pl.Expr) -> dict[str, pl.Expr]:
        valid = {
            form: (_moments(text, form).is_not_null() == text.is_not_null()).all() for form in ("dmy", "mdy")
        }
        return valid | {
            "same": (_moments(text, "dmy") == _moments(text, "mdy")).all(),
            "dotted": text.str.contains(r"^\d+\.").all(),
            "timed": text.str.contains(":", literal=True).any(),
        }

    facts = _ask(cells, [name for name in names if name not in chosen], questions)
    proven = {"dmy" if own["dmy"] else "mdy" for own in facts.values() if own["dmy"] != own["mdy"]}
    for name, own in facts.items():
        possible = [form for form in ("dmy", "mdy") if own[form] and order in (None, form)]
        if len(possible) == 2:
            possible = list(proven) if len(proven) == 1 else ["dmy"] if own["same"] or own["dotted"] else []
        if len(proven) == 2 and order is None and own["dmy"] != own["mdy"]:
            log.warning(
                f"The date columns do not agree on whether the day comes first; {name!r} was read as "
                f"{possible[0]}."
            )
        if possible:
            moments = _moments(pl.col(name), possible[0])
            chosen[name] = moments if own["timed"] else moments.dt.date()
    return chosen


def _iso(text: pl.Expr) -> pl.Expr:
    return pl.when(text.str.contains(r"^\d{4}-\d\d-\d\d$")).then(text.str.to_date("%Y-%m-%d", strict=False))


def _moments(text: pl.Expr, order: str) -> pl.Expr:
    return pl.coalesce(as_moments(text, form) for form in (order, *UNAMBIGUOUS))


@dataclass(frozen=True)
class Cells:
    """A file as text, and the way to give it types, which must be done once for files that go together."""

    frame: pl.LazyFrame
    typing: Callable[[pl.LazyFrame], pl.LazyFrame]


class CellReader(Reader):
    """A reader of cells that have no types of their own. Its options are those of `untyped`."""

    @abstractmethod
    def untyped(self, path: Path, *args: Any, **options: Any) -> Cells: ...

    def scan(self, path: Path, **options: Any) -> pl.LazyFrame:
        cells = self.untyped(path, **options)
        return cells.typing(cells.frame)

    def read(self, path: Path, **options: Any) -> pl.DataFrame:
        cells = self.untyped(path, **options)
        return cells.typing(cells.frame.collect().lazy()).collect()
