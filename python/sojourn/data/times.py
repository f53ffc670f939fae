"""Numbers and dates on one axis, and the tolerance within which times are equal.

Dates lie on an axis of years of 365.25 days, on which 1 January 1970 is 1970.
"""

import datetime as dt
from collections.abc import Iterable, Sized
from dataclasses import dataclass
from numbers import Real
from typing import TypeAlias, get_args

import numpy as np
import polars as pl

from sojourn.arrays import Flags, Floats
from sojourn.data.dates import Dates, parse_times
from sojourn.data.frames import Role, Rows, column, numbers
from sojourn.errors import DataError, choose

Time: TypeAlias = float | dt.date
Times: TypeAlias = Iterable[float] | Iterable[dt.date]
TimeRole: TypeAlias = Role | Time

FROZEN = "_at_entry"
"""The ending of the name of a clock that stopped when the stay began."""
EPOCH = 1970
DAYS_A_YEAR = 365.25
RELATIVE_TOLERANCE = 1e-11
MOST_POINTS = 20_000_000


def on_axis(series: pl.Series, option: str) -> Floats:
    """A column of numbers, dates or lengths of time as numbers, with NaN for null."""
    if series.dtype == pl.Date:
        return EPOCH + numbers(series.to_physical(), option) / DAYS_A_YEAR
    if isinstance(series.dtype, pl.Datetime | pl.Duration):
        a_day = 86_400 * {"ms": 1e3, "us": 1e6, "ns": 1e9}[series.dtype.time_unit]
        years = numbers(series.to_physical(), option) / a_day / DAYS_A_YEAR
        return years + EPOCH if isinstance(series.dtype, pl.Datetime) else years
    if series.dtype == pl.Boolean:
        raise DataError(f"{option}= needs times, but column {series.name!r} holds true and false.")
    return numbers(series, option)


def is_dated(series: pl.Series) -> bool:
    return series.dtype == pl.Date or isinstance(series.dtype, pl.Datetime)


def like_years(times: Floats) -> bool:
    """Whether some numbers could all be calendar years."""
    return not (times[:64] <= 1800).any() and bool(
        1800 < np.fmin.reduce(times) <= np.fmax.reduce(times) < 2200
    )


def as_datetimes(positions: Floats) -> pl.Series:
    """The inverse of `on_axis`: dates where all fall on midnight, or else times to the second."""
    seconds = pl.Series((positions - EPOCH) * DAYS_A_YEAR * 86_400, nan_to_null=True).round().cast(pl.Int64)
    moments = (seconds * 1000).cast(pl.Datetime("ms"))
    return moments.dt.date() if (seconds % 86_400 == 0).all() else moments


class TimeReader:
    """Reads the time columns of one frame, and sees that all are numbers or all are dates."""

    def __init__(self, frame: pl.DataFrame, rows: Rows, dates: Dates | None, notes: list[str]) -> None:
        choose("dates", dates, (None, *get_args(Dates)))
        self.frame, self.rows, self.dates, self.notes = frame, rows, dates, notes
        self.names: dict[str, str] = {}
        self._kinds: dict[bool, str] = {}

    @property
    def dated(self) -> bool:
        return True in self._kinds

    def read(self, role: object, option: str) -> Floats:
        """The times of a column, an expression or a constant, with NaN for null."""
        constant = isinstance(role, Real | dt.date) and not isinstance(role, bool)
        series = column(self.frame, pl.lit(role) if constant else role, option)
        self.names[option] = name = f"{option}={role}" if constant else f"{option} column {series.name!r}"
        if not (constant and role == 0 and option == "entry"):
            series = parse_times(series, option, self.dates, self.notes)
        values = on_axis(series, option)
        if np.count_nonzero(np.isfinite(values)) + series.null_count() < len(series):
            bad: Flags = ~np.isfinite(values) & series.is_not_null().to_numpy()
            self.rows.refuse(bad, f"The {name} is NaN or infinite", "A time that is not known must be null.")
        if series.null_count() < len(series):
            self._kinds[is_dated(series)] = name
        if len(self._kinds) == 2:
            raise DataError(
                f"The {self._kinds[True]} holds dates but the {self._kinds[False]} is numeric. "
                "Give entry, exit, events and clocks all as dates or all as numbers."
            )
        return values


def tolerance(times: Floats, *others: Floats) -> float:
    """How far apart two times can be through floating-point noise alone.

    It is relative to the largest magnitude, capped so that one wild value cannot blur the rest.
    """

    def magnitude(values: Floats) -> float:
        return float(max(np.fmax.reduce(values, initial=0.0), -np.fmin.reduce(values, initial=0.0)))

    largest = max(map(magnitude, (times, *others)))
    if 2 * np.count_nonzero(times > largest / 1024) <= len(times):
        sizes = np.abs(times)
        if 2 * np.count_nonzero(sizes > largest / 1024) <= len(sizes) and (sizes > 0).any():
            largest = min(largest, 1024 * float(np.median(sizes[sizes > 0])))
    return RELATIVE_TOLERANCE * largest


@dataclass(frozen=True)
class Points:
    """Times that a user chose: as they were written, and where they lie on the axis."""

    labels: pl.Series
    positions: Floats


def positions_of(labels: pl.Series, calendar: bool, option: str) -> Floats:
    """Where times lie on a clock. On the calendar, a whole number is 1 January of that year."""
    values = on_axis(labels, option)
    if is_dated(labels) and not calendar:
        raise DataError(f"{option} holds dates, but that clock counts in numbers.")
    if is_dated(labels) or not calendar:
        return values
    usable = np.abs(values) < 1e6
    year = np.floor(np.where(usable, values, EPOCH)).astype(np.int64) - EPOCH
    first, last = ((year + k).astype("datetime64[Y]").astype("datetime64[D]").astype(float) for k in (0, 1))
    days = first + (np.where(usable, values, EPOCH) - EPOCH - year) * (last - first)
    return np.where(usable, EPOCH + days / DAYS_A_YEAR, values)


def points(values: object, calendar: bool, option: str) -> Points:
    """Read one time or several."""
    if isinstance(values, Real | dt.date):
        values = [values]
    if isinstance(values, str | bytes | dict) or not isinstance(values, Iterable):
        raise DataError(f"{option} must be a list of numbers or of dates, not {values!r}.")
    if isinstance(values, Sized) and len(values) > MOST_POINTS:
        raise DataError(
            f"{option} has {len(values):,} points, which is too large: the limit is {MOST_POINTS:,}."
        )
    if not isinstance(values, pl.Series | np.ndarray):
        values = list(values)
        if not any(all(isinstance(value, kind) for value in values) for kind in (Real, dt.date)):
            raise DataError(f"{option} must be all numbers or all dates, not {values[:5]!r}.")
    if isinstance(values, np.ndarray) and values.ndim != 1:
        raise DataError(f"{option} must be a flat list.")
    series = pl.Series(option, values, strict=False)
    labels = series if is_dated(series) else pl.Series(option, on_axis(series, option))
    positions = positions_of(labels, calendar, option)
    if len(positions) == 0 or np.isnan(positions).any():
        raise DataError(f"{option} is empty, or holds a null or NaN.")
    return Points(labels, positions)


def breaks(values: object, calendar: bool, option: str, noise: float = 0.0) -> Points:
    """Read the break points of a clock."""
    result = points(values, calendar, option)
    if len(result.positions) < 2:
        raise DataError(f"{option} needs at least two points: the ends of the grid are breaks too.")
    rising = result.positions[1:] > result.positions[:-1] + 2 * noise
    if not rising.all():
        at = int(np.argmin(rising))
        raise DataError(
            f"{option} must be increasing, but {result.labels[at + 1]} follows {result.labels[at]}."
        )
    return result


def one_time(value: object, calendar: bool, option: str) -> float:
    """Where one finite time lies on the axis."""
    found = points(value, calendar, option).positions
    if len(found) != 1 or not np.isfinite(found[0]):
        raise DataError(f"{option} must be one finite time, not {value!r}.")
    return float(found[0])


def distinct(values: object, calendar: bool, start: float) -> Points:
    """Read ``times=``: sorted, without repeats, finite, and not before the start."""
    chosen = points(values, calendar, "times=")
    positions, first = np.unique(chosen.positions, return_index=True)
    if not np.isfinite(positions).all():
        raise DataError("times= must be finite. For a whole lifetime, give a time that nobody outlives.")
    if positions[0] < start:
        raise DataError(
            f"times= begins at {chosen.labels[int(first[0])]}, before the start at {show(start, calendar)}."
        )
    return Points(chosen.labels.gather(first), positions)


def show(position: float, calendar: bool) -> str:
    """A place on the axis, for a message."""
    return (
        str(as_datetimes(np.array([position]))[0])
        if calendar and np.isfinite(position)
        else f"{round(position, 7) + 0.0:.7g}"
    )
