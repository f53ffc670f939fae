"""Results go to standard output, and everything else to standard error."""

import logging
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import polars as pl
import typer

import sojourn as sj
from sojourn.inference import display
from sojourn.present.writing import chosen_table


class Messages(logging.Handler):
    """Shows each note once, and remembers them."""

    def __init__(self, reword: Callable[[str], str]) -> None:
        super().__init__()
        self.reword, self.notes = reword, list[str]()

    def note(self, *texts: str) -> None:
        for text in texts:
            if text not in self.notes:
                self.notes.append(text)
                typer.echo(f"Note: {self.reword(text)}", err=True)

    def emit(self, record: logging.LogRecord) -> None:
        self.note(record.getMessage())


@contextmanager
def messages(reword: Callable[[str], str] = str) -> Iterator[Messages]:
    """Show warnings as notes. Bad input exits with 2, and a fit that fails with 1; neither has a
    traceback.
    """
    handler, log = Messages(reword), logging.getLogger("sojourn")
    log.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", sj.SojournWarning)
            warnings.showwarning = lambda message, *_, **__: handler.note(str(message))
            yield handler
    except (sj.DataError, sj.FitError) as error:
        typer.echo(f"Error: {reword(str(error))}", err=True)
        raise typer.Exit(2 if isinstance(error, sj.DataError) else 1) from error
    except BrokenPipeError:
        # The reader of a pipe has seen enough, as `head` does.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    finally:
        log.removeHandler(handler)


def show(table: pl.DataFrame, keys: Sequence[str] = (), heading: Sequence[str] = ()) -> None:
    """A table for a terminal, or CSV for a pipe."""
    if sys.stdout.isatty():
        header, _, rows = display.as_text(table, keys, most=None).partition("\n")
        typer.echo("\n".join([*heading, typer.style(header, bold=True), rows]))
    else:
        typer.echo(table.write_csv().encode(), nl=False)


def show_result(result: sj.Result, part: str | None = None, name: str | None = None) -> None:
    """`name` tells apart several results, which a pipe gets as blocks of CSV."""
    if name is not None:
        typer.echo(f"\n# {name}")
    if part is not None:
        show(chosen_table(result, part), result.keys, [{**result._tables, **result._on_request}[part]])
        return
    show(result.table, result.keys, [result.title, result._heading()])
    for title, table in result._details().items() if sys.stdout.isatty() else ():
        show(table, result.keys, ["", title])
    for part, title in {**result._tables, **result._on_request}.items():
        if part in result._unshown or part in result._on_request:
            if sys.stdout.isatty():
                typer.echo(f"{title}: see --table {part}")
        elif (
            not sys.stdout.isatty() and "p_value" not in result.table.columns and getattr(result, part).height
        ):
            typer.echo(f"{title}: see --table {part}", err=True)
