"""Cumulative incidence rates and cumulative intensities (equations 4.1, 4.11, 5.1 and 5.2 of the paper)."""

from collections.abc import Mapping
from typing import Any, ClassVar, TypeAlias, Unpack

import numpy as np
import polars as pl

from sojourn.arrays import Codes, Floats, Index, distinct_sorted, ratio, select
from sojourn.data import times as axis
from sojourn.data.source import Data
from sojourn.data.spells import Spells
from sojourn.data.states import downstream
from sojourn.data.times import Time, Times
from sojourn.errors import DataError, count, listing, warn
from sojourn.estimators.flows import Flow, Flows, Innovations, multinomial
from sojourn.estimators.incidence import tables
from sojourn.estimators.incidence.cohort import Cohort
from sojourn.estimators.incidence.records import FromRecords, Records
from sojourn.estimators.layout import Layout
from sojourn.inference.assumptions import CLOSED, assumes
from sojourn.inference.covariance import Covariance, Separate
from sojourn.inference.estimates import Estimates
from sojourn.inference.result import Result
from sojourn.inference.sample import Options, Sample
from sojourn.inference.statistic import with_groups

Initial: TypeAlias = str | Mapping[Any, float] | Mapping[Any, Mapping[Any, float]]


class Incidence(Result):
    """A cumulative sum for each transition, by ``time``.

    Attributes
    ----------
    at_risk : polars.DataFrame
        For each time and state, just before that time: the number ``alive``, the estimated ``share`` of
        them in the state, and their product ``at_risk``. In a small cohort these can be negative.
    """

    at_risk: pl.DataFrame
    _tables: ClassVar = {"at_risk": "Estimated numbers at risk"}
    _unshown = ("at_risk",)


def _values(cohort: Cohort, outputs: Codes, intensity: bool) -> Floats:
    sums = np.cumsum(cohort.by_kind(cohort.hazards if intensity else cohort.incidence), axis=0)
    return np.vstack([np.zeros(len(cohort.moves)), sums])[outputs].ravel()


def _model_covariance(cohort: Cohort, outputs: Codes, intensity: bool) -> Covariance:
    """The covariance in a Markov process with the estimated intensities.

    After the sums, the dimensions are the errors in the true shares of the living (for incidence), or the
    distances of the estimated shares from them (for intensities).
    """
    kinds, states = len(cohort.moves), len(cohort.opening)
    basis, (source, target) = np.eye(kinds + states), (kinds + cohort.moves[cohort.kind]).T
    shares, variance = cohort.exit_errors()
    steps = np.flatnonzero(variance)
    step, state = np.repeat(steps, states), np.tile(np.arange(states), len(steps))
    parts = multinomial(
        step, np.zeros_like(step), basis[kinds + state], shares[steps].ravel(), variance[step]
    )
    inverse = cohort.mean_weight * ratio(1.0, np.maximum(cohort.facing, 0), 0.0)
    share = ratio(cohort.facing, cohort.alive[cohort.step], 0.0)
    if intensity:
        flows = [Flow(cohort.kind, source=source, carried=-ratio(cohort.hazards, share, 0.0))]
        parts.append((cohort.step + 1, basis[cohort.kind], cohort.hazards * inverse))
    else:
        # Over a step the hazard acts on those present when it begins, so that is who it is a share of.
        present = cohort.shares[cohort.step, source - kinds]
        hazards = np.minimum(ratio(cohort.incidence, np.maximum(present, cohort.incidence), 0.0), 1)
        share = ratio(cohort.incidence, hazards, 0.0)
        flows = [Flow(cohort.kind, source=source, carried=hazards), Flow(target, source, source, hazards)]
        moved = (basis[cohort.kind] + basis[target] - basis[source]) * share[:, None]
        sizes = np.maximum(present, cohort.incidence) * cohort.alive[cohort.step]
        parts += multinomial(cohort.step, source, moved, hazards, cohort.mean_weight * ratio(1.0, sizes, 0.0))
        opening = np.full(states, cohort.mean_weight / cohort.opening.sum())
        parts += multinomial(
            np.full(states, -1), np.zeros(states, np.intp), basis[kinds:], cohort.shares[0], opening
        )
    recursion = Flows(flows, cohort.step, 0, (len(cohort.times), kinds + states, 1), outputs, kinds)
    return recursion.covariance(Innovations.of(kinds + states, *parts))


class _Cumulative(FromRecords):
    scale = "log"
    intensity = False

    def estimate(self, weights: Floats) -> Floats:
        return _values(self.cohort(weights), self.outputs, self.intensity)

    def flows(self, weights: Floats) -> Flows:
        cohort = self.cohort(weights)
        (source, target), inverse = (
            (self.shown + self.moves[cohort.kind]).T,
            ratio(1.0, cohort.alive[cohort.step], 0.0),
        )
        shares = Flow(target, source, exposed=-cohort.incidence * inverse, own=inverse)
        own = Flow(cohort.kind, exposed=shares.exposed, own=inverse)
        if self.intensity:
            facing = ratio(1.0, np.maximum(cohort.facing, 0), 0.0)
            carried = -cohort.hazards * facing * cohort.alive[cohort.step]
            own = Flow(
                cohort.kind, source=source, carried=carried, exposed=-cohort.hazards * inverse, own=facing
            )
        return self.flows_of(self.shown + self.states, own, shares)

    def model_covariance(self, weights: Floats, squares: Floats) -> Covariance:
        return _model_covariance(self.cohort(weights, squares), self.outputs, self.intensity)


def _labels(layout: Layout) -> pl.DataFrame:
    return pl.DataFrame(layout.transitions, ["state", "to"], orient="row")


def _event_times(times: Floats, step: Index) -> Floats:
    return times[distinct_sorted(step)] if len(step) else times[-1:]


def _curves(
    data: Data,
    intensity: bool,
    initial: object,
    times: object,
    clock: str,
    start: object,
    ends: object,
    options: Mapping[str, Any],
) -> Incidence:
    found: list[tuple[Cohort, Floats, Codes]]
    if isinstance(data, Spells):
        sample = Sample(data, options)
        records = Records.of(data, sample, clock, start, initial, ends)
        layout, notes, calendar = records.layout, sample.notes, records.window.calendar
        chosen = None if times is None else axis.distinct(times, calendar, records.window.origin)

        def index(rows: Index | None) -> _Cumulative:
            sets = records.index(rows, np.zeros(0) if chosen is None else chosen.positions)
            part = _Cumulative(
                records,
                rows,
                sets,
                _event_times(sets.times, sets.jump_time) if chosen is None else chosen.positions,
                _labels(layout),
            )
            part.intensity = intensity
            return part

        statistic = sample.split(index)
        groups, estimates = statistic.groups, sample.infer(statistic, default="robust")
        found = [
            (p.cohort(select(sample.weights, rows)), p.times, p.outputs)
            for rows, p in statistic.parts
            if isinstance(p, _Cumulative)
        ]
    else:
        chosen, calendar = None if times is None else axis.distinct(times, False, -np.inf), False
        given = tables.read(
            data, initial, start, np.zeros(0) if chosen is None else chosen.positions, ends, options
        )
        layout, notes, groups = given.layout, given.notes, given.groups
        found = [
            _read_off(cohort, given.breaks and given.breaks[i], chosen)
            for i, cohort in enumerate(given.cohorts)
        ]
        values = [_values(cohort, outputs, intensity) for cohort, _, outputs in found]
        parts = [_model_covariance(cohort, outputs, intensity) for cohort, _, outputs in found]
        covariance = Separate(parts, list(map(len, values))) if given.with_variance else None
        estimates = Estimates(np.concatenate(values), covariance, "model", given.level)
    again = [f"{a} -> {b}" for a, b in layout.transitions if a in downstream(b, layout.transitions)]
    if again and not intensity and estimates.method == "model":
        notes.append(
            f"A person can make {listing(again)} more than once, so the standard errors assume a Markov "
            "process."
        )
    if intensity and (skipped := sum(cohort.events[cohort.facing <= 0].sum() for cohort, _, _ in found)):
        warn(
            notes,
            f"Skipped {count(skipped, 'event')} at times when the estimated number at risk was not "
            "positive. The cohort is small for this method.",
        )

    def timed(moments: Floats, others: pl.DataFrame) -> pl.DataFrame:
        shown = chosen.labels if chosen else axis.as_datetimes(moments) if calendar else pl.Series(moments)
        return shown.alias("time").to_frame().join(others, how="cross", maintain_order="left_right")

    title = "Cumulative intensities from incidence rates" if intensity else "Cumulative incidence rates"
    result = Incidence(
        title,
        with_groups(groups, [timed(moments, _labels(layout)) for _, moments, _ in found]),
        estimates,
        notes,
        scale="log",
    )
    result._personal_keys = chosen is None and not found[0][0].spread
    states = pl.DataFrame({"state": layout.states})
    result.at_risk = with_groups(
        groups,
        [timed(moments, states).hstack(_at_risk(cohort, outputs)) for cohort, moments, outputs in found],
    )
    return result


def _read_off(cohort: Cohort, breaks: Any, chosen: axis.Points | None) -> tuple[Cohort, Floats, Codes]:
    moments = (
        chosen.positions
        if chosen
        else breaks[1:]
        if cohort.spread
        else _event_times(cohort.times, cohort.step)
    )
    noise = axis.tolerance(cohort.times)
    if cohort.spread and not (np.abs(moments[:, None] - breaks).min(axis=1) <= noise).all():
        raise DataError("With a table, times= must be among the ends of its intervals.")
    return cohort, moments, np.searchsorted(cohort.times, moments + noise, "right").astype(np.uint32)


def _at_risk(cohort: Cohort, outputs: Codes) -> pl.DataFrame:
    step = np.maximum(outputs.astype(np.intp) - 1, 0)
    shares, alive = cohort.shares[outputs if cohort.spread else step], cohort.alive[step]
    if cohort.spread:
        alive = np.where(outputs == 0, cohort.opening.sum(), alive - cohort.exits[step] * tables.PIECES / 2)
    return pl.DataFrame(
        {
            "alive": np.repeat(alive, shares.shape[1]),
            "share": shares.ravel(),
            "at_risk": (shares * alive[:, None]).ravel(),
        }
    )


@assumes(CLOSED)
def cumulative(
    data: Data,
    *,
    initial: Initial | None = None,
    times: Times | Time | None = None,
    clock: str = "time",
    start: Time | None = None,
    ends: Mapping[str, float] | None = None,
    **options: Unpack[Options],
) -> Incidence:
    """Cumulative incidence rates: the expected number of each transition for someone who is still alive.

    The data are one of:

    - a table of ``state, to, events`` and the whole cohort's ``exposure``, by intervals of one clock such as
      ``age, age_end``, and optionally its ``exits``;
    - a list of events with ``time, state, to``, where an exit from the cohort has no ``state``;
    - Spells, of which only the transitions and the times of exit are used. Only these take weights, designs
      and resampling.

    Parameters
    ----------
    initial
        For aggregate data, the number in each state at the start. For a table, shares or one state will do.
        With groups, it may map each group to its own.
    times
        When to read the sums off; by default at every event, or at the end of every interval.
    clock
        For spells, the clock on which the cohort starts together.
    start
        When the cohort starts; by default 0 for a list, and the first entry for spells.
    ends
        As in `Rates.from_table`.

    Examples
    --------
    >>> table = pl.DataFrame({"age": [20, 21], "events": [100, 198], "exposure": [1000, 990]})
    >>> cumulative(table, ends={"age": 22}).table["estimate"].round(6).to_list()
    [0.1, 0.3]
    """
    return _curves(data, False, initial, times, clock, start, ends, options)


@assumes(CLOSED)
def cumulative_intensities(
    data: Data,
    *,
    initial: Initial | None = None,
    times: Times | Time | None = None,
    clock: str = "time",
    start: Time | None = None,
    ends: Mapping[str, float] | None = None,
    **options: Unpack[Options],
) -> Incidence:
    """Cumulative intensities, as Nelson-Aalen sums over estimated numbers at risk.

    The data and options are those of `cumulative`. Events at times when the estimated number at risk is not
    positive are skipped, with a warning.
    """
    return _curves(data, True, initial, times, clock, start, ends, options)
