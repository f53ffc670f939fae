"""The result of a curve estimator, and what can be read off it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from sojourn.arrays import Floats, Index, any_positive, select
from sojourn.data import times as axis
from sojourn.data.times import Points, Time, Times
from sojourn.errors import DataError, number, warn
from sojourn.estimators.flows import Recursive
from sojourn.estimators.risk import first_gap
from sojourn.estimators.window import Window
from sojourn.inference.covariance import block_diagonal
from sojourn.inference.estimates import Estimates
from sojourn.inference.result import Result, note_undefined
from sojourn.inference.sample import Sample
from sojourn.inference.statistic import Domains


@dataclass(frozen=True)
class Recipe:
    """How to make a curve for some rows, so that it can be made again at other times."""

    title: str
    quantity: str
    window: Window
    make: Callable[[Window, Index | None], Recursive]
    risk: Sequence[int]
    """For each of the curve's values at a time, its risk set, or -1."""
    tally: Floats
    """Kinds of event by values: which events are counted beside each."""
    within: Index | None = None
    default: str | None = None

    def fit(self, sample: Sample, window: Window) -> tuple[Domains, Estimates]:
        statistic = sample.split(lambda rows: self.make(window, rows), self.within)
        return statistic, sample.infer(statistic, default=self.default)


class Curve(Result):
    """A step function of ``time``.

    The table has ``at_risk``, the weight at risk at that time, and ``events``, the weight of the events
    since the time before.

    Attributes
    ----------
    clock : str
        The clock that ``time`` is read on.
    """

    def __init__(
        self, recipe: Recipe, sample: Sample, assess: Callable[[Domains, Sample], None] | None = None
    ) -> None:
        window = recipe.window
        statistic, estimates = recipe.fit(sample, window)
        _note_follow_up(recipe, statistic, sample)
        if assess is not None:
            assess(statistic, sample)
        note_undefined(
            statistic.keys, estimates.values, "nobody there has any weight at the start", sample.notes
        )
        self.clock, self._quantity, self._recipe, self._sample = window.clock, recipe.quantity, recipe, sample
        self._on_request = {"quantiles": "Quartiles"} if statistic.scale == "logit" else {}
        self._statistic, self._personal_keys = statistic, window.times is None
        extra = pl.concat(
            [_counts(recipe, part, select(sample.weights, rows)) for rows, part in _parts(statistic)]
        )
        super().__init__(
            recipe.title,
            self._labelled(statistic.keys, window.times),
            estimates,
            sample.notes,
            scale=statistic.scale,
            extra=extra,
        )

    def _labelled(self, keys: pl.DataFrame, times: Points | None) -> pl.DataFrame:
        if times is not None:
            return keys.with_columns(
                time=times.labels.gather(np.searchsorted(times.positions, keys["time"].to_numpy()))
            )
        return (
            keys.with_columns(time=axis.as_datetimes(keys["time"].to_numpy()))
            if self._recipe.window.calendar
            else keys
        )

    def _events(self) -> Floats:
        """The probabilities of the states sum to one, so each shows the rarest move at its time."""
        found = []
        for rows, part in _parts(self._statistic):
            events = (
                _counts(self._recipe, part, select(self._sample.sizes, rows))["events"]
                .to_numpy()
                .reshape(-1, part.shown)
            )
            if self._scale == "logit":
                rarest = np.where(events > 0, events, events.max(axis=1, keepdims=True)).min(axis=1)
                events = np.repeat(rarest[:, None], part.shown, axis=1)
            found.append(events.ravel())
        return np.concatenate(found)

    @cached_property
    def _whole(self) -> tuple[Domains, Estimates]:
        with self._sample.quietly():
            return self._recipe.fit(self._sample, replace(self._recipe.window, whole=True))

    def _path(self) -> pl.DataFrame:
        """The whole curve for drawing, up to the last time that was asked for."""
        (statistic, estimates), times = self._whole, self._recipe.window.times
        table = statistic.keys.hstack(estimates.columns(estimates.interval(self._scale)))
        return table if times is None else table.filter(pl.col("time") <= times.positions[-1])

    def _numbers_at_risk(self, keys: Mapping[str, Any], times: Floats) -> Floats | None:
        """The sampled units at risk for one line of the curve; None for a state that has no exits."""
        statistic, window, offset = self._statistic, self._recipe.window, 0
        for rows, part in _parts(statistic):
            own = statistic.keys[offset : offset + part.shown].select(*keys).rows() if keys else [()]
            offset += part.keys.height
            if tuple(keys.values()) in own:
                if (risk := self._recipe.risk[own.index(tuple(keys.values()))]) < 0:
                    return None
                (entry, exit), sizes = (
                    window.ends(self._sample.positions(rows)),
                    select(self._sample.sizes, rows),
                )
                sizes = sizes if part.sets.set is None else sizes * (part.sets.set == risk)
                # At the origin nobody is at risk yet, so those who are about to be are shown.
                moments = np.where(
                    np.abs(times - window.origin) <= window.tolerance, times + 3 * window.tolerance, times
                )
                return np.array(
                    [
                        sizes[(entry + window.tolerance < t) & (t <= exit + window.tolerance)].sum()
                        for t in moments
                    ]
                )
        return None

    def _of_probabilities(self, what: str) -> tuple[Domains, Estimates]:
        self._refuse_suppressed()
        if self._scale != "logit":
            raise DataError(f"{what} belong to kaplan_meier and aalen_johansen.")
        return self._whole

    def quantiles(self, probabilities: float | Sequence[float] = (0.25, 0.5, 0.75)) -> pl.DataFrame:
        """The times by which given shares have had the event, or have reached each absorbing state.

        The limits are the times at which the curve's own limits get there (Brookmeyer and Crowley 1982),
        and ``se`` is their distance over twice the critical value. A time that is never reached is null.
        Where the curve rests exactly on a share, the quantile is the middle of that stretch.
        """
        statistic, estimates = self._of_probabilities("Quantiles")
        wanted = [number("probabilities", p, 0, 1) for p in np.ravel(np.asarray(probabilities, dtype=object))]
        rising, (lower, upper) = "state" in statistic.keys.columns, estimates.interval("logit")
        curves = (
            np.array([estimates.values, upper, lower])
            if rising
            else 1 - np.array([estimates.values, lower, upper])
        )
        rows, found, offset = [], [], 0
        for _, part in _parts(statistic):
            for value in (i for i in range(part.shown) if not rising or self._recipe.risk[i] < 0):
                own = curves[:, offset + value : offset + part.keys.height : part.shown]
                rows += [offset + value] * len(wanted)
                found += [[p, *(_crossing(part.times, curve, p) for curve in own)] for p in wanted]
            offset += part.keys.height
        if not rows:
            raise DataError("Quantiles need a state that has no exits.")
        probability, estimate, low, high = np.array(found).T
        table = pl.DataFrame(
            {
                "probability": probability,
                "estimate": estimate,
                "se": (high - low) / (2 * estimates.critical),
                "lower": low,
                "upper": high,
            },
            nan_to_null=True,
        )
        if self._recipe.window.calendar:
            table = table.with_columns(
                estimate=axis.as_datetimes(estimate),
                lower=axis.as_datetimes(low),
                upper=axis.as_datetimes(high),
            )
        return statistic.keys[rows].hstack(table).drop("time")

    def restricted_mean(self, times: Times | Time) -> Result:
        """The expected time in each state, or alive, between the curve's start and each of some times."""
        (statistic, estimates), window = self._of_probabilities("Restricted means"), self._recipe.window
        horizons, notes = axis.distinct(times, window.calendar, window.origin), list(self.notes)
        blocks, keys, offset = [], [], 0
        for _, part in _parts(statistic):
            lengths = np.diff(np.minimum(np.append(part.times, np.inf)[:, None], horizons.positions), axis=0)
            blocks.append(_kron(lengths, part.shown))
            keys.append(statistic.keys[offset + np.tile(np.arange(part.shown), len(horizons.positions))])
            offset += part.keys.height
            alive = any(
                value > 0
                for value, risk in zip(
                    estimates.values[offset - part.shown : offset], self._recipe.risk, strict=True
                )
                if risk >= 0
            )
            if alive and horizons.positions[-1] > part.times[-1] + window.tolerance:
                warn(notes, _beyond(part.times[-1], window))
        table = pl.concat(keys)
        each = np.tile(np.repeat(np.arange(len(horizons.positions)), len(self._recipe.risk)), len(keys))
        means = estimates.combine(block_diagonal(blocks))
        title = f"Restricted mean time from {self.clock} {axis.show(window.origin, window.calendar)}"
        interval = means.interval("logit", top=horizons.positions[each] - window.origin)
        return Result(
            title, table.with_columns(time=horizons.labels.gather(each)), means, notes, interval=interval
        )


def _kron(matrix: Floats, size: int) -> Any:
    from scipy.sparse import eye_array, kron

    return kron(matrix, eye_array(size))


def _parts(statistic: Domains) -> list[tuple[Index | None, Recursive]]:
    return [(rows, part) for rows, part in statistic.parts if isinstance(part, Recursive)]


def _crossing(times: Floats, curve: Floats, share: float) -> float:
    reached, passed = np.flatnonzero(curve >= share - 1e-12), np.flatnonzero(curve > share + 1e-12)
    return float(times[reached[0]] + times[passed[0] if len(passed) else -1]) / 2 if len(reached) else np.nan


def _counts(recipe: Recipe, part: Recursive, weights: Floats) -> pl.DataFrame:
    (at_risk, events), risk = part.sums(weights), np.array(recipe.risk)
    happened = part.sets.by_kind(events)
    happened = happened if recipe.tally.shape == (1, 1) else happened @ recipe.tally
    if len(part.times) != len(part.sets.times):
        at_risk, happened = (
            part.read(at_risk),
            np.diff(part.read(np.cumsum(happened, axis=0)), axis=0, prepend=0),
        )
    at_risk = at_risk if len(risk) == 1 else np.where(risk >= 0, at_risk[:, risk], 0.0)
    return pl.DataFrame({"at_risk": at_risk.ravel(), "events": happened.ravel()})


def _beyond(end: float, window: Window) -> str:
    return (
        f"Follow-up ends at {window.clock} {axis.show(end, window.calendar)}; after that the last value is "
        "carried forward, and is no estimate."
    )


def _note_follow_up(recipe: Recipe, statistic: Domains, sample: Sample) -> None:
    """Warn where the risk set empties and fills again, and of times beyond all follow-up."""
    window, gaps, ends, entries, moves = recipe.window, list[tuple[float, float]](), [], [], []
    for rows, part in _parts(statistic):
        (entry, exit), weights = window.ends(sample.positions(rows)), select(sample.weights, rows)
        if np.isfinite(window.start) or weights.min() == 0:
            used = (weights > 0) & (exit > window.start)
            entry, exit = entry[used], exit[used]
        if len(entry):
            gaps += filter(None, [first_gap(entry, exit, window.tolerance)])
            at_risk, events = part.sums(weights)
            totals, end = part.sets.by_kind(events).sum(axis=1), exit.max()
            wiped = np.flatnonzero((totals > 0) & (totals >= at_risk[:, 0]) & part.exits_remove)
            gaps += [(t, t) for t in part.sets.times[wiped[:1]] if t + window.tolerance < end]
            entries += [entry.min()] * (len(statistic.parts) > 1)
            moves += [part.sets.times[np.argmax(totals > 0)]] * any_positive(totals)
            ends += [end] * (not (len(wiped) and part.scale == "logit"))
    if gaps:
        empty, refilled = (
            axis.show(time, window.calendar) for time in min(gaps, key=lambda gap: (gap[0], -gap[1]))
        )
        where = " in at least one group" * (len(statistic.parts) > 1)
        warn(
            sample.notes,
            f"The risk set empties at {window.clock} {empty}{where} and fills again from {refilled}, so "
            "the curve after that is not reliable. Begin where enough are at risk, with start=.",
        )
    if entries and moves and max(entries) >= min(moves):
        warn(
            sample.notes,
            f"In one group nobody enters before {window.clock} {axis.show(max(entries), window.calendar)}, "
            "when another has had events, so its curve shows none until then. To compare them, begin with "
            "start=.",
        )
    window.note_clock(sample.notes)
    if window.times is not None:
        window.note_early(window.times.positions[-1], min(moves, default=-np.inf), sample.notes)
    if window.times is not None and ends and window.times.positions[-1] > min(ends) + window.tolerance:
        warn(sample.notes, _beyond(min(ends), window))
