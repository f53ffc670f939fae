"""Piecewise constant intensities (equations 6.3, 6.4 and 7.2 of the paper)."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Unpack

import numpy as np
import polars as pl

from sojourn.arrays import Floats, Index, ratio, select
from sojourn.data import times as axis
from sojourn.data.source import Data
from sojourn.data.spells import Spells
from sojourn.data.times import Points, Time, Times
from sojourn.errors import DataError, warn
from sojourn.estimators.incidence import tables
from sojourn.estimators.incidence.cohort import Cohort
from sojourn.estimators.incidence.curves import Initial
from sojourn.estimators.incidence.records import FromRecords, Records
from sojourn.estimators.layout import Layout
from sojourn.estimators.occurrence import Totals
from sojourn.estimators.rates import Rates
from sojourn.inference.assumptions import CLOSED, CONSTANT, assumes
from sojourn.inference.covariance import Covariance, Matrix, Separate
from sojourn.inference.estimates import Estimates
from sojourn.inference.result import note_undefined
from sojourn.inference.sample import Options, Sample
from sojourn.inference.statistic import Statistic, with_groups
from sojourn.inference.units import Units

MOST_RATES = 5000


def _sums(interval: Index, values: Floats, intervals: int) -> Floats:
    """Sums over the steps of each interval; a step outside them all has the interval -1."""
    totals = np.zeros((intervals + 1, *values.shape[1:]))
    np.add.at(totals, interval, values)
    return totals[:intervals]


def _intervals(cohort: Cohort, breaks: Floats) -> Index:
    interval = np.searchsorted(breaks, cohort.times - cohort.widths / 2) - 1
    return np.where(interval < len(breaks) - 1, interval, -1)


def _totals(cohort: Cohort, breaks: Floats) -> tuple[Floats, Floats]:
    """The events and the estimated exposure, by transition and then interval."""
    interval, size = _intervals(cohort, breaks), len(breaks) - 1
    exposure = _sums(interval, cohort.during * (cohort.alive * cohort.widths)[:, None], size)
    return _sums(interval, cohort.by_kind(cohort.events), size).T.ravel(), exposure.T[
        cohort.moves[:, 0]
    ].ravel()


def _rates(events: Floats, exposure: Floats) -> Floats:
    return ratio(events, np.maximum(exposure, 0))


def exposure_covariance(
    interval: Index, shares: Floats, variance: Floats, remaining: Floats, totals: Floats, before: Index
) -> Floats:
    """The covariance of the errors in the estimated exposures, as states x intervals x states x intervals.

    An exit in a step adds `variance` x (diag(shares) - shares shares') to the error in the shares. That error
    then weighs on the time lived in the rest of its interval (`remaining`), and on all that is lived in
    later ones (`totals`). `before` marks steps that come before the first interval.
    """
    size, states = len(totals), shares.shape[1]
    gained = variance[:, None, None] * (shares[:, :, None] * (np.eye(states) - shares[:, None, :]))
    plain, once, twice = (
        _sums(interval, gained * remaining[:, None, None] ** power, size) for power in range(3)
    )
    carried = np.cumsum(plain, axis=0) - plain + gained[before].sum(axis=0)
    lead = totals[:, None, None] * carried + once
    upper = np.triu(np.ones((size, size)), 1)[None, :, None, :] * np.einsum("qij,r->iqjr", lead, totals)
    same = np.einsum("qij,qr->iqjr", totals[:, None, None] ** 2 * carried + twice, np.eye(size))
    return np.asarray(upper + upper.transpose(2, 3, 0, 1) + same)


def _model_covariance(cohort: Cohort, breaks: Floats) -> Covariance:
    interval, lived, (events, exposure) = (
        _intervals(cohort, breaks),
        cohort.alive * cohort.widths,
        _totals(cohort, breaks),
    )
    totals = _sums(interval, lived, len(breaks) - 1)
    remaining = np.cumsum(totals)[interval] - np.cumsum(lived * (interval >= 0)) + lived / 2 * cohort.spread
    errors = exposure_covariance(
        interval,
        *cohort.exit_errors(),
        remaining,
        totals,
        np.flatnonzero((interval < 0) & (cohort.times < breaks[1])),
    )
    source, slope = cohort.moves[:, 0], np.nan_to_num(_rates(_rates(events, exposure), exposure))
    return Matrix(
        np.diag(cohort.mean_weight * slope)
        + np.outer(slope, slope) * errors[source][:, :, source].reshape(len(slope), -1)
    )


def _keys(layout: Layout, breaks: pl.Series) -> pl.DataFrame:
    if len(layout.transitions) * (len(breaks) - 1) > MOST_RATES:
        raise DataError(f"The grid is too large: a cohort can have {MOST_RATES:,} intensities.")
    cells = pl.DataFrame({layout.clocks[0]: breaks[:-1], f"{layout.clocks[0]}_end": breaks[1:]})
    return pl.DataFrame(layout.transitions, ["state", "to"], orient="row").join(
        cells, how="cross", maintain_order="left_right"
    )


class _Piecewise(FromRecords):
    def __init__(self, records: Records, rows: Index | None, breaks: Points) -> None:
        finite = breaks.positions[np.isfinite(breaks.positions)]
        super().__init__(records, rows, records.index(rows, finite), finite, pl.DataFrame())
        self.breaks, self.keys = breaks.positions, _keys(records.layout, breaks.labels)

    def estimate(self, weights: Floats) -> Floats:
        return _rates(*_totals(self.cohort(weights), self.breaks))

    def influence(self, weights: Floats, directions: Floats) -> Floats:
        cohort, width = self.cohort(weights), directions.shape[1]
        (events, exposure), interval = _totals(cohort, self.breaks), _intervals(cohort, self.breaks)

        def padded(factor: Floats) -> Floats:
            """Kinds by intervals by directions, with an interval of zeros for the steps outside."""
            return np.pad(
                (np.nan_to_num(factor)[:, None] * directions).reshape(len(self.moves), -1, width),
                ((0, 0), (0, 1), (0, 0)),
            )

        by_events = padded(_rates(np.ones(len(events)), exposure))
        by_exposure = -np.einsum(
            "ks,kim->ism",
            np.eye(self.states)[self.moves[:, 0]],
            padded(_rates(_rates(events, exposure), exposure)),
        )[interval]
        by_alive = np.einsum("ts,tsm->tm", cohort.during, by_exposure) * cohort.widths[:, None]
        # A change in the shares lasts, so it bears on the exposure of every later step.
        by_shares = np.cumsum((by_exposure * (cohort.alive * cohort.widths)[:, None, None])[::-1], axis=0)[
            ::-1
        ]
        by_incidence = np.einsum(
            "js,jsm->jm",
            cohort.signs[cohort.kind],
            np.concatenate([by_shares[1:], by_shares[:1] * 0])[cohort.step],
        )
        by_incidence *= ratio(1.0, cohort.alive[cohort.step], 0.0)[:, None]
        np.add.at(by_alive, cohort.step, -cohort.incidence[:, None] * by_incidence)
        values = self.sets.pull_back(
            by_alive[:, None], by_events[cohort.kind, interval[cohort.step]] + by_incidence
        )
        return self.with_opening(values, self.opening_influence(weights, self.states) @ by_shares[0])

    def covariance(self, weights: Floats, units: Units, directions: Floats | None, full: bool) -> Floats:
        return Statistic.covariance(self, weights, units, directions, full)

    def model_covariance(self, weights: Floats, squares: Floats) -> Covariance:
        return _model_covariance(self.cohort(weights, squares), self.breaks)


@assumes(CONSTANT, CLOSED)
def intensities(
    data: Data,
    *,
    breaks: Times | None = None,
    initial: Initial | None = None,
    clock: str = "time",
    start: Time | None = None,
    ends: Mapping[str, float] | None = None,
    **options: Unpack[Options],
) -> Rates:
    """Piecewise constant intensities, as events over the estimated exposure in each state.

    The data and the other options are those of `cumulative`. The result is a `Rates`, so `life_table` and
    `compare_rates` take it; it leaves out exits from the cohort, so its life table is one of survivors.

    Parameters
    ----------
    breaks
        The ends of the intervals. A table has its own, of which these may be a subset.

    Examples
    --------
    >>> table = pl.DataFrame({"age": [20, 21], "events": [100, 198], "exposure": [1000, 990]})
    >>> intensities(table, ends={"age": 22}).table["estimate"].round(4).to_list()
    [0.1053, 0.25]
    """
    if isinstance(data, Spells):
        if breaks is None:
            raise DataError("Spells need breaks=, the ends of the intervals.")
        sample = Sample(data, options)
        records = Records.of(data, sample, clock, start, initial, ends)
        chosen = axis.breaks(breaks, records.window.calendar, "breaks=", data.tolerance)
        statistic = sample.split(lambda rows: _Piecewise(records, rows, chosen))
        layout, notes, keys, estimates = records.layout, sample.notes, statistic.keys, sample.infer(statistic)
        parts = [(rows, part) for rows, part in statistic.parts if isinstance(part, _Piecewise)]
        found = [
            (part.cohort(select(sample.weights, rows), select(sample.squares, rows)), part.breaks)
            for rows, part in parts
        ]
        unweighted = (
            None
            if sample.sampling is None
            else [_totals(part.cohort(select(sample.sizes, rows)), part.breaks)[0] for rows, part in parts]
        )
    else:
        wanted = None if breaks is None else axis.breaks(breaks, False, "breaks=").positions
        given = tables.read(
            data,
            initial,
            start,
            np.zeros(0) if wanted is None else wanted[np.isfinite(wanted)],
            ends,
            options,
        )
        layout, notes, unweighted = given.layout, given.notes, None
        found = [
            (cohort, _own_breaks(wanted, given.breaks[i] if given.breaks else None))
            for i, cohort in enumerate(given.cohorts)
        ]
        keys = with_groups(given.groups, [_keys(layout, pl.Series(own)) for _, own in found])
        values = [_rates(*_totals(*each)) for each in found]
        covariance = (
            Separate([_model_covariance(*each) for each in found], list(map(len, values)))
            if given.with_variance
            else None
        )
        estimates = Estimates(np.concatenate(values), covariance, "model", given.level)
    each = [_totals(*own) for own in found]
    events, exposure = (np.concatenate(sums) for sums in zip(*each, strict=True))
    weight = np.repeat([cohort.mean_weight for cohort, _ in found], [len(own) for own, _ in each])
    if (outside := sum(cohort.events.sum() for cohort, _ in found) - events.sum()) > 1e-9 * events.sum():
        warn(notes, f"Events outside the breaks have no rate: {outside:,.6g} of them.")
    note_undefined(keys, estimates.values, "the estimated exposure is not positive", notes)
    totals = Totals(
        events,
        exposure,
        events * weight,
        exposure * weight,
        events if unweighted is None else np.concatenate(unweighted),
    )
    opening = sum(cohort.opening for cohort, _ in found)
    first = layout.states[int(np.argmax(opening))] if np.count_nonzero(opening) == 1 else None
    return Rates(
        keys, estimates, notes, replace(layout, first=first), totals, "Intensities from incidence rates"
    )


def _own_breaks(wanted: Floats | None, table: Floats | None) -> Floats:
    if wanted is None:
        if table is None:
            raise DataError("Exact times need breaks=, the ends of the intervals.")
        return table
    if table is not None and not np.isclose(wanted[:, None], table).any(axis=1).all():
        raise DataError("With a table, breaks= must be among the ends of its intervals.")
    return wanted
