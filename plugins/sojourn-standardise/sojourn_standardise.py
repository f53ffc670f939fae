"""Directly standardised rates, and standardised incidence ratios."""

import os
import warnings
from typing import TypeAlias

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy.special import gammaincinv

import sojourn as sj

Table: TypeAlias = pl.DataFrame | str | os.PathLike[str]


def _cells(rates: sj.Rates, table: Table, value: str) -> tuple[pl.DataFrame, pl.DataFrame, list[str]]:
    """The rates, each with the table's `value` for its cell; that table; and the keys that are not
    summed over.
    """
    if not isinstance(rates, sj.Rates):
        raise sj.DataError(f"This takes the result of sj.rates, not {type(rates).__name__}.")
    given = table if isinstance(table, pl.DataFrame) else sj.read(table)
    on = [name for name in given.columns if name != value]
    if value not in given.columns or not on or not set(on) <= set(rates.keys):
        raise sj.DataError(
            f"The table needs the column {value!r} and some of {', '.join(rates.keys)}; it has "
            f"{', '.join(given.columns)}."
        )
    if (
        not given[value].dtype.is_numeric()
        or not (given[value].is_finite() & (given[value] >= 0)).fill_null(False).all()
    ):
        raise sj.DataError(f"The column {value!r} must hold finite numbers, none negative.")
    given = given.cast({name: rates.table.schema[name] for name in on}, strict=False).rename(
        {value: "_value"}
    )
    if given.select(on).is_duplicated().any():
        raise sj.DataError("The table lists the same cell more than once.")
    cells = rates.table.with_row_index("_row").drop_nulls("to").join(given, on, "left", maintain_order="left")
    if cells["_value"].has_nulls():
        raise sj.DataError(
            "The table has no row for "
            f"{cells.filter(pl.col('_value').is_null()).select(on).row(0, named=True)}."
        )
    for clock in (name for name in on if f"{name}_end" in rates.keys):
        inside = (
            cells.select(clock, f"{clock}_end").unique().join(given.select(edge=clock).unique(), how="cross")
        )
        if inside.filter(pl.col("edge").is_between(clock, f"{clock}_end", "none")).height:
            raise sj.DataError(
                f"The table cuts {clock} more finely than the rates do. Use its breaks for them."
            )
    return cells, given, on


def _combined(
    rates: sj.Rates, cells: pl.DataFrame, keys: list[str], factor: pl.Expr, title: str
) -> sj.Result:
    """For each value of the keys, the sum of its rates times a factor, with the gamma limits of Fay and
    Feuer.
    """
    parts = cells.with_columns(_factor=factor).partition_by(keys, maintain_order=True)
    matrix = np.zeros((len(parts), rates.table.height))
    for coefficients, part in zip(matrix, parts, strict=True):
        coefficients[part["_row"].to_numpy()] = part["_factor"].to_numpy()
    if not np.isfinite(matrix).all():
        raise sj.DataError("The table's values sum to zero for some group.")
    labels = pl.concat(part.select(keys).head(1) for part in parts)
    result = rates.combine(matrix, labels, title=title, scale="log")
    counted, tail = "observed" if "observed" in cells.columns else "events", (1 - result.level) / 2
    # What one more event would add: in a cell without any, the rate's upper limit tells.
    step = pl.col("_factor") * pl.when(pl.col(counted) > 0).then(
        pl.col("estimate") / pl.col(counted)
    ).otherwise(pl.col("upper") / -np.log(tail))
    sums = pl.concat(
        part.select(*(pl.sum(name) for name in dict.fromkeys(["events", counted])), _step=step.max())
        for part in parts
    )
    mean, variance, most = (
        result.table["estimate"].to_numpy(),
        result.table["se"].to_numpy() ** 2,
        sums["_step"].to_numpy(),
    )
    limits = {
        "lower": _gamma(mean, variance, tail),
        "upper": _gamma(mean + most, variance + most**2, 1 - tail),
    }
    poisson = pl.Series((mean == 0) | (result.variance == "model"))
    result.table = result.table.hstack(sums.drop("_step")).with_columns(
        pl.when(pl.col("se").is_not_null() & poisson).then(values).otherwise(name).alias(name)
        for name, values in limits.items()
    )
    if (
        result.variance not in ("model", "none")
        and cells.filter(pl.col(counted) < 5)[counted].sum() > cells[counted].sum() / 5
    ):
        result.notes.append(
            "Many events are in cells that have fewer than five, so the standard errors may be too small. "
            "Use wider cells."
        )
        warnings.warn(result.notes[-1], sj.SojournWarning, stacklevel=3)
    return result


def _gamma(mean: NDArray[np.float64], variance: NDArray[np.float64], share: float) -> pl.Series:
    with np.errstate(invalid="ignore"):
        return pl.Series(np.where(mean > 0, gammaincinv(mean**2 / variance, share) * variance / mean, 0.0))


def standardised_rates(rates: sj.Rates, *, standard: Table) -> sj.Result:
    """The rate that each group would have with the composition of a standard population.

    Parameters
    ----------
    standard
        A table, or its file: a ``population`` for each value of the keys to average over, such as ``age``.
    """
    cells, given, on = _cells(rates, standard, "population")
    keys = [key for key in rates.keys if key.removesuffix("_end") not in on]
    used = given.join(cells, on, "semi")
    short = cells.group_by(keys, maintain_order=True).len().filter(pl.col("len") < used.height)
    if short.height:
        raise sj.DataError(
            "There is no exposure in some cell of the standard for "
            f"{short.drop('len').row(0, named=True)}. Use wider cells."
        )
    result = _combined(
        rates, cells, keys, pl.col("_value") / used["_value"].sum(), "Directly standardised rates"
    )
    if used.height < given.height:
        result.notes.append(
            f"The standard was cut down to the {used.height} of its {given.height} cells that have exposure."
        )
        warnings.warn(result.notes[-1], sj.SojournWarning, stacklevel=2)
    return result


def incidence_ratios(rates: sj.Rates, *, reference: Table) -> sj.Result:
    """Observed events over those expected at some reference rates, pooled over all the clocks.

    Parameters
    ----------
    reference
        A table, or its file: a ``rate`` for each value of some of the keys, such as ``age`` and ``sex``.
    """
    cells = _cells(rates, reference, "rate")[0]
    if rates.variance not in ("model", "none"):
        # The rates' covariance does not hold that of the exposure, on which the expected number depends.
        raise sj.DataError(
            'An incidence ratio has the Poisson variance alone. Estimate the rates with variance="model".'
        )
    keys = [key for key in rates.keys if f"{key.removesuffix('_end')}_end" not in rates.keys]
    expected = pl.col("exposure") * pl.col("_value")
    result = _combined(
        rates, cells, keys, pl.col("exposure") / expected.sum().over(keys), "Standardised incidence ratios"
    )
    result.table = result.table.hstack(
        cells.group_by(keys, maintain_order=True).agg(expected=expected.sum()).drop(keys)
    )
    result.assumptions += ("The expected number of events is taken as known.",)
    return result


@sj.hookimpl
def sojourn_estimators() -> dict[str, sj.Estimator]:
    return {
        "standardised_rates": sj.Estimator(
            standardised_rates, "rates", {"standard": pl.DataFrame({"time": [0, 1], "population": [2, 3]})}
        ),
        "incidence_ratios": sj.Estimator(
            incidence_ratios, "rates", {"reference": pl.DataFrame({"time": [0, 1], "rate": 0.3})}
        ),
    }
