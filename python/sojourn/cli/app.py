"""The commands."""

import re
import sys
from typing import Annotated

import typer

import sojourn as sj
from sojourn.cli import check, estimators
from sojourn.cli.console import messages, show
from sojourn.cli.demo import demo
from sojourn.cli.examples import EXAMPLES
from sojourn.cli.plan import run


def plugins() -> None:
    """List the estimators, weighting schemes and readers that are loaded, and where they come from."""
    with messages():
        show(sj.registry.plugins())


def _version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"sojourn {sj.__version__}")
        raise typer.Exit


def _about(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_version, is_eager=True)
    ] = False,
) -> None:
    """Rates, life tables and their uncertainty from incomplete or selected event histories."""


def _examples(name: str) -> str | None:
    return "\n\n".join(["Examples:", *EXAMPLES[name]]) if name in EXAMPLES else None


def application(called: str = "") -> typer.Typer:
    """The commands. Where one is `called` by name, the other estimators are not built."""
    app = typer.Typer(
        callback=_about,
        epilog=_examples(""),
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    general = (demo, check.command(), run, plugins)
    for function in general:
        app.command(epilog=_examples(function.__name__))(function)
    with messages() as said:
        known = sj.registry.estimators()
        exists = called in [*(name.replace("_", "-") for name in known), *(f.__name__ for f in general)]
        for name, entry in known.items():
            if name in (function.__name__ for function in general):
                said.note(
                    f"The estimator {name!r} has the name of a command, so it can be run only from an "
                    "analysis file."
                )
                continue
            if exists and called != name.replace("_", "-"):
                continue
            summary = re.sub("`+", "", entry.summary).replace("[", r"\[")
            register = app.command(
                name.replace("_", "-"), help=summary, epilog=_examples(name), rich_help_panel="Estimators"
            )
            register(estimators.command(name, entry))
    return app


def main() -> None:
    application("".join(sys.argv[1:2]))(prog_name="sojourn")
