"""Writing results to files, whole or not at all."""

import os
import re
import secrets
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

from sojourn.errors import DataError, instance, listing, unknown
from sojourn.inference.result import Result
from sojourn.inference.suppression import discreet

PathLike: TypeAlias = str | os.PathLike[str]
WHOLE, PLOTS = (".json", ".xlsx", ".html"), (".png", ".svg", ".pdf")
ENDINGS = (".csv", ".parquet", *WHOLE, *PLOTS)


def targets(path: Path, names: Sequence[str]) -> list[Path]:
    """The files that some results go to: tables and plots hold one each."""
    if path.suffix.lower() not in ENDINGS:
        raise DataError(f"{path} cannot be written: its name must end in one of {listing(ENDINGS, 9)}.")
    if not path.parent.is_dir() or path.is_dir():
        raise DataError(
            f"{path} cannot be written: {'it is a folder' if path.is_dir() else 'its folder does not exist'}."
        )
    if len(names) == 1 or path.suffix.lower() in WHOLE:
        return [path]
    found = [path.with_stem(f"{path.stem}-" + re.sub(r"\W+", "_", name.lower()).strip("_")) for name in names]
    if len(set(found)) < len(found):
        raise DataError(f"Two results would both be written to {max(found, key=found.count)}; rename one.")
    return found


def write(
    results: Result | Mapping[str, Result],
    path: PathLike | Sequence[PathLike],
    *,
    title: str | None = None,
    settings: Mapping[str, Any] | None = None,
    notes: Sequence[str] = (),
    suppress: int | None = None,
    table: str | None = None,
) -> list[Path]:
    """Write results as CSV, Parquet, JSON, xlsx, an HTML report or a plot, by each path's ending.

    Either every file is written or none is. A table or a plot holds one result, so several go to
    ``<stem>-<name>.csv``. Returns the files.

    Parameters
    ----------
    results
        One result, or a mapping from names to several.
    title, settings, notes
        What the report, the workbook and the metadata say of the whole.
    suppress
        Hide what rests on fewer events than this, as `Result.suppress` does.
    table
        For CSV and Parquet, in place of the main table: one of `Result.tables`, or "expectancy",
        "quantiles" or "test_proportional" for a result that has that method.
    """
    from sojourn.present import formats

    instance("title", title, str | None, "text")
    instance("table", table, str | None, "a table's name")
    instance("settings", settings, Mapping | None, "a mapping")
    if not (isinstance(notes, list | tuple) and all(isinstance(note, str) for note in notes)):
        raise DataError("notes= must be a list of sentences.")
    named = {results.title: results} if isinstance(results, Result) else results
    if not (isinstance(named, Mapping) and named and all(isinstance(r, Result) for r in named.values())):
        raise DataError(
            "write takes a Result, or a mapping from names to Results. A plain table has its own write_csv."
        )
    named = {
        str(name): result if suppress is None else result.suppress(suppress) for name, result in named.items()
    }
    notes = [note if suppress is None else discreet(note, suppress) for note in notes]
    about = {"title": title or "Results", "settings": dict(settings or {}), "notes": notes}
    jobs: dict[Path, Callable[[Path], object]] = {}
    for each in path if isinstance(path, list | tuple) else [path]:
        if not isinstance(each, str | os.PathLike):
            raise DataError(f"A path is needed, not {type(each).__name__}.")
        files, ending = targets(Path(each).expanduser(), list(named)), Path(each).suffix.lower()
        if ending == ".html":
            jobs[files[0]] = partial(_write_report, named, about)
        elif ending in (".json", ".xlsx"):
            jobs[files[0]] = partial(
                formats.write_json if ending == ".json" else formats.write_workbook, named, about=about
            )
        elif ending in PLOTS:
            jobs |= {
                file: partial(_write_plot, own, ending)
                for file, own in zip(files, named.values(), strict=True)
            }
        else:
            for file, (name, result) in zip(files, named.items(), strict=True):
                chosen = chosen_table(result, table)
                jobs[file] = (
                    partial(formats.write_csv, chosen)
                    if ending == ".csv"
                    else partial(formats.write_parquet, chosen, name=name, result=result, about=about)
                )
    _all_or_none(jobs.items())
    return list(jobs)


def chosen_table(result: Result, name: str | None) -> Any:
    if name is None or name in result._tables:
        return getattr(result, name or "table")
    if name not in result._on_request:
        raise unknown("table", name, [*result._tables, *result._on_request])
    if result._suppressed and result._events() is not None:
        raise DataError(f"The table {name!r} cannot be suppressed: it gives the times of single events.")
    found = getattr(result._suppressed[0] if result._suppressed else result, name)()
    return found.table if isinstance(found, Result) else found


def _write_plot(result: Result, ending: str, path: Path) -> None:
    from sojourn.present import canvas

    with canvas.off_screen():
        result.plot().savefig(path, format=ending[1:], dpi=150)


def _write_report(results: Mapping[str, Result], about: Mapping[str, Any], path: Path) -> None:
    from sojourn.present.report import render

    path.write_text(render(results, **about), "utf-8")


def _all_or_none(jobs: Iterable[tuple[Path, Callable[[Path], object]]]) -> None:
    drafts: dict[Path, Path] = {}
    try:
        for file, job in jobs:
            drafts[file] = file.resolve().with_name(f".{secrets.token_hex(6)}.part")
            drafts[file].touch()
            if file.exists():
                drafts[file].chmod(file.stat().st_mode & 0o777)
            job(drafts[file])
        for file, draft in drafts.items():
            draft.replace(file.resolve())
    except OSError as error:
        raise DataError(f"{file} could not be written: {error.strerror or error}.") from error
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
