"""What a table of intensities means: its states, groups and clocks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from sojourn.data import times
from sojourn.data.codes import encode_rows, labels
from sojourn.data.frames import Rows, column, missing
from sojourn.data.states import EVENT, INITIAL, in_order
from sojourn.data.times import FROZEN
from sojourn.errors import DataError, unknown

_CLOCKS = ("time", "age", "duration")


@dataclass(frozen=True)
class Layout:
    states: tuple[str, ...]
    transitions: tuple[tuple[str, str], ...]
    groups: tuple[str, ...]
    clocks: tuple[str, ...]
    dated: bool = False
    breaks: Mapping[tuple[str, str], pl.Series] = field(default_factory=dict)
    """The breaks of each state and clock, those of empty cells among them, where they are known."""
    first: str | None = None
    """The state in which every history began, if there is one."""


def read_table(
    frame: pl.DataFrame, values: Sequence[str], ends: Mapping[str, times.Time] | None
) -> tuple[pl.DataFrame, Layout]:
    """The keys of a table of cells. Columns that are neither keys nor among `values` are groups."""
    rows = Rows()
    if not isinstance(ends, Mapping | None):
        raise DataError("ends= must map a clock to the end of its last interval, as in {'age': 100}.")
    frame = _with_ends(frame, ends or {}, values)
    clocks = [name for name in frame.columns if f"{name}_end" in frame.columns]
    bounds = [f"{clock}{end}" for clock in clocks for end in ("", "_end")]
    groups = [name for name in frame.columns if name not in (*values, *bounds, "state", "to")]
    for name in groups:
        if name.removesuffix(FROZEN) in _CLOCKS:
            raise DataError(
                f"The table has a column {name!r} but no '{name}_end' with the upper limit of each "
                f"interval. Add one, or pass ends={{{name!r}: ...}} with the end of the last interval."
            )
    state = labels(frame["state"]) if "state" in frame.columns else pl.lit(INITIAL)
    to = labels(frame["to"]) if "to" in frame.columns else pl.lit(EVENT)
    keys = frame.with_columns(state=state, to=to).select(*groups, "state", "to", *bounds)
    keys = keys.with_columns(
        pl.Series(name, times.on_axis(keys[name], name), nan_to_null=True)
        for name in bounds
        if not times.is_dated(keys[name])
    )
    rows.refuse(missing(keys["state"]), "The column 'state' is missing")
    for clock in clocks:
        lower, upper = (times.on_axis(keys[name], name) for name in (clock, f"{clock}_end"))
        advice = "An open-ended interval ends at inf."
        rows.refuse(
            np.isnan(lower) != np.isnan(upper), f"Only one of {clock!r} and '{clock}_end' is given", advice
        )
        rows.refuse(upper <= lower, f"The column '{clock}_end' is not above {clock!r}")
        mixed = keys.select(pl.col(clock).is_null() & pl.col(clock).is_not_null().any().over("state"))
        rows.refuse(mixed.to_series().to_numpy(), f"The column {clock!r} is missing")
    rows.refuse(keys.is_duplicated().to_numpy(), "The same cell is listed more than once")
    edges = keys.select("state", "to").drop_nulls().unique(maintain_order=True).rows()
    states = in_order({*keys["state"], *keys["to"].drop_nulls()}, edges)
    dated = any(times.is_dated(keys[clock]) for clock in clocks)
    return keys, Layout(states, tuple(edges), tuple(groups), tuple(clocks), dated)


def _with_ends(frame: pl.DataFrame, ends: Mapping[str, times.Time], values: Sequence[str]) -> pl.DataFrame:
    """Let each interval of some clocks end where the next one in its state begins."""
    for clock, last in ends.items():
        if clock not in frame.columns or clock in values:
            raise DataError(f"ends: {unknown('column', clock, frame.columns)}")
        if f"{clock}_end" in frame.columns:
            raise DataError(f"ends= names {clock!r}, but the table has a column '{clock}_end' already.")
        lower = column(frame, clock, "ends")
        top = times.points(last, times.is_dated(lower), f"ends[{clock!r}]").labels
        lower = lower if times.is_dated(lower) else pl.Series(times.on_axis(lower, clock), nan_to_null=True)
        state = encode_rows(frame.select("state"))[0] if "state" in frame.columns else np.zeros(frame.height)
        cells = pl.DataFrame({"state": state, "lower": lower})
        steps = cells.drop_nulls().unique().sort("state", "lower")
        steps = steps.with_columns(upper=pl.col("lower").shift(-1).over("state").fill_null(top[0]))
        upper = cells.join(steps, on=["state", "lower"], how="left", maintain_order="left")["upper"]
        frame = frame.with_columns(upper.alias(f"{clock}_end"))
    return frame
