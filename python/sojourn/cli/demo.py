"""The whole job on simulated data."""

import polars as pl
import typer

import sojourn as sj
from sojourn.inference import display


def demo() -> None:
    """Simulate a register, and take it through rates and a life table."""
    register = sj.simulate.register(200_000, seed=1)
    later = {"duration": [0, 1, 2, 3, 4, 5, 20], "time_at_entry": [15, 20, 25, 35]}
    rates = sj.rates(
        register,
        breaks={"time": range(15, 36)},
        state_breaks={"married": later, "mother": later},
        by="cohort",
    )
    typer.echo(f"{register}\n\nRates out of the first state at age 24")
    typer.echo(
        display.as_text(
            rates.table.filter(pl.col("time") == 24).drop("^duration.*$", "^time_at.*$"), rates.keys
        )
    )
    typer.echo(f"\n{sj.life_table(rates, times=[25])}")
