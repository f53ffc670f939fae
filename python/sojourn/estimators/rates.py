"""Occurrence/exposure rates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, Unpack

import numpy as np
import polars as pl

from sojourn import _core
from sojourn.arrays import Codes, Floats, Index, ratio
from sojourn.data.frames import Rows, Table, amounts, as_frame
from sojourn.data.spells import Spells, require_spells
from sojourn.data.states import root
from sojourn.data.times import Time, Times
from sojourn.errors import DataError, count, listing, number, warn
from sojourn.estimators.grid import Grid
from sojourn.estimators.layout import Layout, read_table
from sojourn.inference.assumptions import CENSORING, CONSTANT, assumes
from sojourn.inference.covariance import Covariance, Independent
from sojourn.inference.estimates import Estimates
from sojourn.inference.result import Result, note_undefined
from sojourn.inference.sample import Options, Sample
from sojourn.inference.statistic import Domains, Statistic, refuse_clash, shaped
from sojourn.inference.units import Units

Breaks: TypeAlias = Mapping[str, Times]

FEW_EVENTS = 10
"""Below this many events a normal approximation is poor (Schou and Vaeth 1980)."""

VALUE_COLUMNS = ("events", "exposure", "observed", "estimate", "se", "lower", "upper", "failed_replicates")


@dataclass(frozen=True)
class Totals:
    """The sums behind each rate: weighted, weighted by squared weights, and unweighted."""

    events: Floats
    exposure: Floats
    squared_events: Floats
    squared_exposure: Floats
    observed: Floats

    @property
    def poisson_variance(self) -> Floats:
        return ratio(self.squared_events, self.exposure**2)


class Rates(Result):
    """Intensities by transition and cell, from `rates` or `Rates.from_table`.

    The table's keys are the groups, ``state``, ``to``, and for each clock its lower break ``<clock>`` and
    its upper one ``<clock>_end``. It has ``events`` and ``exposure`` too. With sampling weights those are
    weighted sums, and ``observed`` is the number of events in the sample.
    """

    def __init__(
        self,
        keys: pl.DataFrame,
        estimates: Estimates,
        notes: Sequence[str],
        layout: Layout,
        totals: Totals,
        title: str = "Occurrence/exposure rates",
    ) -> None:
        extra = {"events": totals.events, "exposure": totals.exposure}
        if totals.observed is not totals.events:
            extra["observed"] = totals.observed
        interval = _interval(estimates, totals)
        super().__init__(
            title, keys, estimates, notes, scale="log", interval=interval, extra=pl.DataFrame(extra)
        )
        self._layout, self._totals = layout, totals

    @classmethod
    def from_table(
        cls, frame: Table, *, ends: Mapping[str, Time] | None = None, level: float = 0.95
    ) -> "Rates":
        """Rates from published ``events`` and ``exposure``, with Poisson standard errors.

        A clock is a pair of columns such as ``age`` and ``age_end``. The columns ``state`` and ``to`` are
        optional, and any other column is a group.

        Parameters
        ----------
        ends
            For clocks that have only lower limits: the end of the last interval, which may be infinite.

        Examples
        --------
        >>> table = pl.DataFrame({"age": [60, 70], "events": [30, 80], "exposure": [2000, 1600]})
        >>> Rates.from_table(table, ends={"age": 80}).table.select("age", "age_end", "estimate").rows()
        [(60.0, 70.0, 0.015), (70.0, 80.0, 0.05)]
        """
        table, rows, notes = as_frame(frame), Rows(), list[str]()
        events, exposure = (amounts(table, name, name, rows) for name in ("events", "exposure"))
        keys, layout = read_table(table, VALUE_COLUMNS, ends)
        rows.refuse((events > 0) & (exposure == 0), "There are events but no exposure")
        rows.refuse(
            (events > 0) & keys["to"].is_null().to_numpy(), "There are events, but the column 'to' is missing"
        )
        if layout.groups:
            notes.append(f"These columns were taken as groups: {listing(layout.groups, 20)}.")
        if "observed" in table.columns:
            warn(
                notes,
                "The events look like weighted sums. The standard errors treat them as counts, and so are "
                "wrong.",
            )
        totals = Totals(events, exposure, events, exposure, events)
        values = ratio(events, exposure)
        note_undefined(keys, values, "there is no exposure", notes)
        estimates = Estimates(
            values, Independent(totals.poisson_variance), "model", number("level", level, 0, 1)
        )
        return cls(keys, estimates, notes, layout, totals)


def _interval(estimates: Estimates, totals: Totals) -> tuple[Floats, Floats]:
    """Exact Poisson limits for the number of events that would give the same relative standard error."""
    from scipy.special import gammaincinv, ndtr

    def limits(events: Floats, exposure: Floats, tail: float) -> Floats:
        distinct, which = np.unique(events, return_inverse=True)
        lower = np.where(distinct > 0, gammaincinv(np.maximum(distinct, 1e-3), tail), 0.0)
        return ratio(np.array([lower[which], gammaincinv(distinct + 1, 1 - tail)[which]]), exposure)

    value, se = estimates.values, estimates.se
    if estimates.percentile:
        found = np.array(estimates.interval())
    else:
        events = np.minimum(ratio(value, se, 1e15) ** 2, 1e15)
        found = np.where(
            se > 0, limits(events, ratio(events, value), float(ndtr(-estimates.critical))), value
        )
    # With few events the standard error is itself unsure, so the interval is at least the Poisson one.
    few = np.flatnonzero(totals.observed < FEW_EVENTS)
    events = ratio(totals.events[few] ** 2, totals.squared_events[few], 0.0)
    exposure = np.where(
        events > 0, ratio(events, value[few]), ratio(totals.exposure[few] ** 2, totals.squared_exposure[few])
    )
    poisson = limits(events, exposure, (1 - estimates.level) / 2)
    found[:, few] = np.minimum(found[0, few], poisson[0]), np.maximum(found[1, few], poisson[1])
    return np.where(np.isnan(se), np.nan, found[0]), np.where(np.isnan(se), np.nan, found[1])


class OccurrenceExposure(Statistic):
    """The ratios of weighted events to weighted exposure in the cells that have any at the first weights."""

    def __init__(self, grid: Grid, groups: pl.DataFrame, weightings: list[Floats]) -> None:
        sums = _core.tabulate(grid, weightings).reshape(-1, len(weightings))
        self.grid, self.outside = grid, sums[-2:, -1]
        keys, group, self.exposure_slots, self.event_slots = grid.cells(sums[:, 0])
        refuse_clash(groups.columns, keys.columns)
        self.keys = groups[group].hstack(keys) if groups.width else keys
        weighted, *others = (self.read(column) for column in sums.T)
        squared, unweighted = others or (weighted, weighted)
        self.totals = Totals(*weighted, *squared, unweighted[0])

    def read(self, sums: Floats) -> tuple[Floats, Floats]:
        """The events and exposure of each rate."""
        return np.where(self.event_slots >= 0, sums[self.event_slots], 0.0), sums[self.exposure_slots]

    def estimate(self, weights: Floats) -> Floats:
        return ratio(*self.read(_core.tabulate(self.grid, [weights])))

    def _cells(self, weights: Floats) -> tuple[Codes, Floats, Floats]:
        events, exposure = self.read(_core.tabulate(self.grid, [weights]))
        return np.maximum(self.event_slots, 0).astype(np.uint32), ratio(events, exposure), exposure

    def influence(self, weights: Floats, directions: Floats) -> Floats:
        return _core.rates_influence(self.grid, self._cells(weights), directions).reshape(len(weights), -1)

    def covariance(self, weights: Floats, units: Units, directions: Floats | None, full: bool) -> Floats:
        return shaped(
            _core.rates_covariance(self.grid, self._cells(weights), weights, units, directions, full), full
        )

    def model_covariance(self, weights: Floats, squares: Floats) -> Covariance:
        return Independent(self.totals.poisson_variance)


@assumes(CONSTANT, CENSORING)
def rates(
    spells: Spells,
    *,
    breaks: Breaks | None = None,
    state_breaks: Mapping[Any, Breaks] | None = None,
    closed: Literal["right", "left"] = "right",
    **options: Unpack[Options],
) -> Rates:
    """Occurrence/exposure rates for each transition, on a grid of any number of clocks.

    Parameters
    ----------
    breaks
        Maps clocks to their break points, the outer ones included. Time outside them is left out, and noted.
    state_breaks
        Replaces `breaks` for the states that it names.
    closed
        Whether an event exactly on a break belongs to the interval that ends there ("right") or to the one
        that starts there. A frozen clock's intervals are always closed on the left.
    **options
        ``by``, ``weights``, ``counts``, ``design``, ``variance``, ``level`` and ``executor``; see `Options`.

    References
    ----------
    Lyberg, I. (1983). The effects of sampling and nonresponse on estimates of transition intensities.
    Stockholm Research Reports in Demography 14, section 3.3.

    Examples
    --------
    >>> frame = pl.DataFrame({"years": [2.0, 3.5, 1.0], "died": [True, False, True]})
    >>> rates(Spells(frame, exit="years", event="died"), breaks={"time": [0, 2, 4]})
    Occurrence/exposure rates
    Variance: model; 95% intervals
    state    to     time  time_end  estimate      se    lower  upper  events  exposure
    initial  event     0         2    0.4000  0.2828  0.04844  1.445       2     5.000
    initial  event     2         4    0.0000  0.0000  0.00000  2.459       0     1.500
    """
    sample = Sample(require_spells(spells, "rates"), options)
    statistic = tabulate(spells, sample, breaks, state_breaks, closed)
    totals = statistic.totals
    estimates = sample.infer(
        Domains([(sample.source.rows, statistic)]), ratio(totals.events, totals.exposure)
    )
    reason = 'with closed="left", an event fell on the lower edge of a cell without exposure'
    note_undefined(statistic.keys, estimates.values, reason, sample.notes)
    return Rates(statistic.keys, estimates, sample.notes, layout_of(spells, sample, statistic.grid), totals)


def tabulate(
    spells: Spells, sample: Sample, breaks: object, state_breaks: object, closed: object
) -> OccurrenceExposure:
    """Put the spells on a grid, and note what falls outside it."""
    group, groups = sample.groups(sample.source.rows)
    grid = Grid(spells, breaks, state_breaks, closed, group, groups.height)
    weightings = (
        [sample.weights] if sample.sampling is None else [sample.weights, sample.squares, sample.sizes]
    )
    statistic = OccurrenceExposure(grid, groups, [sample.own(weights) for weights in weightings])
    note_outside(spells, grid, statistic.outside, statistic.keys.height, sample)
    return statistic


def note_outside(spells: Spells, grid: Grid, outside: Floats, rows: int, sample: Sample) -> None:
    """Say what exposure and events the grid leaves out."""
    if outside.any():
        exposure, events = outside
        unit = "years" if spells.dated else "time units"
        held = (
            f"{count(events, 'event')} and {exposure:,.6g} {unit} of "
            f"exposure{' (unweighted)' * (sample.sampling is not None)}"
        )
        if not rows:
            raise DataError(f"All the data lie outside the breaks: {held}. {_ranges(spells, grid)}")
        warn(sample.notes, f"Time outside the breaks was left out: {held}.")


def _ranges(spells: Spells, grid: Grid) -> str:
    spans = {}
    for axis in (axis for axes in grid.axes for axis in axes):
        ends = (
            axis.frozen
            if axis.frozen is not None
            else np.array([spells.entry, spells.exit]) - (0 if axis.origin is None else axis.origin)
        )
        spans[axis.clock] = f"{axis.clock} runs from {ends.min():.6g} to {ends.max():.6g}"
    return f"In the data, {listing(spans.values(), separator=' and ')}."


def layout_of(spells: Spells, sample: Sample, grid: Grid) -> Layout:
    breaks = {
        (state, axis.clock): axis.labels
        for state, axes in zip(grid.states, grid.axes, strict=True)
        for axis in axes
    }
    return Layout(
        spells.states,
        spells.transitions,
        tuple(sample.by.columns),
        tuple(grid.clocks),
        spells.dated,
        breaks,
        _first_state(spells, sample),
    )


def _first_state(spells: Spells, sample: Sample) -> str | None:
    """The state in which all the histories begin, looked for only where the graph has no root."""
    if root(spells.states, spells.transitions):
        return None
    opening: Index = spells.state
    if sample.source.person is not None:
        frame = pl.DataFrame(
            {"person": sample.own(sample.source.person), "entry": spells.entry, "state": spells.state}
        )
        opening = frame.filter(pl.col("entry") == pl.col("entry").min().over("person"))["state"].to_numpy()
    return spells.states[opening[0]] if (opening == opening[0]).all() else None


def require_rates(value: object, estimator: str) -> Rates:
    if not isinstance(value, Rates):
        raise DataError(
            f"{estimator} takes the result of sj.rates or sj.Rates.from_table, not {type(value).__name__}."
        )
    return value
