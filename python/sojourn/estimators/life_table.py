"""State probabilities and expected sojourn times from piecewise constant intensities."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from types import MappingProxyType
from typing import ClassVar, Literal

import numpy as np
import polars as pl

from sojourn import _core
from sojourn.arrays import Flags, Floats
from sojourn.data.states import downstream
from sojourn.data.times import Points, Time, Times, distinct
from sojourn.errors import choose, count, listing, warn
from sojourn.estimators.process import Model
from sojourn.estimators.rates import Rates, require_rates
from sojourn.inference.assumptions import assumes
from sojourn.inference.covariance import Combinations, block_diagonal, combinations, identity
from sojourn.inference.estimates import Estimates
from sojourn.inference.replicates import report
from sojourn.inference.result import Result, note_undefined
from sojourn.inference.statistic import refuse_clash

NOTABLE_ERROR = 1e-6


@dataclass(frozen=True)
class Recursion:
    """The life table as a function of the rates. Values are in the order of group, time and state."""

    model: Model
    times: Floats
    fill: bool
    emptied: Flags | None = None
    """States that must be empty by the last time: a group in which they are not has no sojourn times."""

    def solve(self, rates: Floats, with_error: bool = False) -> tuple[Floats, Floats, float]:
        """The probabilities, the sojourn times, and an estimate of the probabilities' numerical error."""
        states, solved = self.model.layout.states, []
        for process in self.model.processes:
            probabilities, spent, error = _core.life_table(
                process, rates[process.rows], self.times, with_error
            )
            known = np.ones((len(self.times), len(states)), bool)
            gaps = [] if self.fill else _core.life_table_gaps(process, rates[process.rows], self.times[-1])
            for state, since in {state: since for state, since, _ in reversed(gaps)}.items():
                affected = downstream(states[state], self.model.layout.transitions)
                known &= ~np.outer(
                    self.times > since + process.tolerance, [name in affected for name in states]
                )
            if self.emptied is not None and not probabilities[-len(states) :] @ self.emptied < 1e-5:
                spent[:] = np.nan
            solved.append(
                (
                    np.where(known.ravel(), probabilities, np.nan),
                    np.where(known.ravel(), spent, np.nan),
                    error,
                )
            )
        values, sojourns, errors = zip(*solved, strict=True)
        return np.concatenate(values), np.concatenate(sojourns), max(errors)

    def to_the_end(self, rates: Floats, living: Flags) -> "Recursion":
        """The recursion up to a time that nobody outlives, in those groups that have one."""
        start, positive = (
            float(self.model.start.positions[0]),
            rates[rates > 0] if (rates > 0).any() else np.ones(1),
        )
        cuts = [
            cut for process in self.model.processes for state in process.states for cut in state.time[-1:]
        ]
        span = max(max(cuts, default=start) - start, 1 / positive.max())
        longest = span + 100 / positive.min()
        while span < longest:
            probabilities = replace(self, times=np.array([start + span])).solve(rates)[0]
            if not (probabilities.reshape(-1, len(living))[:, living].sum(axis=1) > 1e-9).any():
                break
            span *= 2
        # Replicates with lower rates must have died out too, so there is a margin.
        return replace(self, times=np.array([start + 2 * span]), emptied=living)

    def quantity(self, sojourn_times: bool, rates: Floats) -> Floats:
        probabilities, spent, _ = self.solve(rates)
        return spent if sojourn_times else probabilities

    def jacobian(self, sojourn_times: bool, rates: Floats) -> Combinations:
        processes = self.model.processes
        blocks = [
            _core.life_table_jacobian(p, rates[p.rows], self.times, sojourn_times).reshape(len(p.rows), -1)
            for p in processes
        ]
        return combinations(block_diagonal(blocks)[np.argsort(np.concatenate([p.rows for p in processes]))])

    def propagate(self, rates: Estimates, values: Floats, sojourn_times: bool) -> Estimates:
        return rates.derive(
            values, partial(self.quantity, sojourn_times), partial(self.jacobian, sojourn_times, rates.values)
        )


class LifeTable(Result):
    """The probability of each state at each time.

    Attributes
    ----------
    start
        The time at which the process begins.
    clock : str
        The clock that the column ``time`` is read on.
    numerical_error : float
        An estimate of the largest error that the recursion itself makes in a probability.
    """

    _tables: ClassVar = {"sojourn_times": "Expected time in each state"}
    _unshown = ("sojourn_times",)
    _on_request = MappingProxyType({"expectancy": "Life expectancy"})

    def __init__(self, rates: Rates, recursion: Recursion, times: Points, notes: Sequence[str]) -> None:
        model, notes = recursion.model, list(notes)
        self.start, self.clock = model.start.labels[0], model.clock
        probabilities, self._spent, self.numerical_error = recursion.solve(
            rates._estimates.values, with_error=True
        )
        self._rates, self._recursion = rates._estimates, recursion
        _note_error(self.numerical_error, notes)
        estimates = recursion.propagate(self._rates, probabilities, sojourn_times=False)
        report(estimates.covariance, notes)
        title = f"State probabilities from {model.clock} {model.show(model.start.positions[0], model.clock)}"
        super().__init__(title, _keys(model, times.labels), estimates, notes, scale="logit")

    @cached_property
    def sojourn_times(self) -> pl.DataFrame:
        """The expected time spent in each state between the start and each time, in the form of `table`."""
        model, estimates = (
            self._recursion.model,
            self._recursion.propagate(self._rates, self._spent, sojourn_times=True),
        )
        span = np.repeat(self._recursion.times - model.start.positions[0], len(model.layout.states))
        interval = estimates.interval("logit", top=np.tile(np.maximum(span, 0), len(model.processes)))
        return self.table.select(self.keys).hstack(estimates.columns(interval))

    def expectancy(self) -> Result:
        """The expected time in each state that has exits, from the start until nobody is left in any.

        With one such state, this is life expectancy. The last interval must end at infinity.

        Examples
        --------
        >>> published = pl.DataFrame({"age": [60, 70], "events": [30, 80], "exposure": [2000, 1600]})
        >>> table = life_table(Rates.from_table(published, ends={"age": float("inf")}))
        >>> table.expectancy().table["estimate"].round(2).to_list()
        [26.5]
        """
        self._refuse_suppressed()
        model, notes = self._recursion.model, list(self.notes)
        living = np.isin(model.layout.states, [state for state, _ in model.layout.transitions])
        recursion, shown = (
            self._recursion.to_the_end(self._rates.values, living),
            np.tile(living, len(model.processes)),
        )
        _, spent, error = recursion.solve(self._rates.values, with_error=True)
        _note_error(error, notes)
        keys = _keys(model, pl.Series([0.0])).drop("time").filter(shown)
        estimates = recursion.propagate(self._rates, spent, sojourn_times=True)
        estimates = estimates.combine(identity(len(shown))[:, np.flatnonzero(shown)])
        reason = (
            "some never leave, or reach a cell without exposure. End the breaks with inf, in a cell that "
            "has events"
        )
        note_undefined(keys, estimates.values, reason, notes)
        report(estimates.covariance, notes)
        title = (
            f"Expected time in each state from {model.clock} "
            f"{model.show(model.start.positions[0], model.clock)}"
        )
        result = Result(title, keys, estimates, notes, scale="log")
        result.assumptions = self.assumptions
        return result

    def _path(self) -> pl.DataFrame:
        """The probabilities at close intervals from the start, for drawing."""
        model = self._recursion.model
        times = np.linspace(model.start.positions[0], self._recursion.times[-1], 81)
        values = replace(self._recursion, times=times).quantity(False, self._rates.values)
        return _keys(model, pl.Series(times)).with_columns(estimate=pl.Series(values, nan_to_null=True))


def _note_error(error: float, notes: list[str]) -> None:
    if error > NOTABLE_ERROR:
        warn(
            notes,
            f"The probabilities have a numerical error of about {error:.0e}. Times and breaks on a common "
            "step, such as whole years, make it smaller.",
        )


def _keys(model: Model, times: pl.Series) -> pl.DataFrame:
    states = pl.DataFrame({"state": model.layout.states})
    keys = times.alias("time").to_frame().join(states, how="cross", maintain_order="left_right")
    if not model.groups.width:
        return keys
    refuse_clash(model.layout.groups, keys.columns)
    groups = model.groups.rename({"time": "period", "time_end": "period_end"}, strict=False)
    return groups.join(keys, how="cross", maintain_order="left_right")


@assumes(
    "One cohort lives by these rates at every age.",
    "The risk of a move depends on the past only through the present state and its clocks.",
)
def life_table(
    rates: Rates,
    *,
    times: Times | Time | None = None,
    initial: str | Mapping[str, float] | None = None,
    start: Time | None = None,
    clock: str | None = None,
    empty: Literal["null", "zero"] = "null",
) -> LifeTable:
    """The probability of being in each state, for a cohort that lives by some rates.

    The rates may depend on one running clock, on that clock's value at entry to the state, and on
    ``duration``. Any graph of states will do, with cycles too. Standard errors follow from those of the
    rates.

    Parameters
    ----------
    times
        When to read the probabilities off. They come back sorted. By default, at the breaks after the
        start.
    initial
        The state at the start, or a mapping from states to shares. By default, the state that nothing leads
        to.
    start
        When the cohort begins its first stay. By default, the initial state's first break.
    clock
        The clock to run along, if the rates have several. Each interval of the others gets its own table,
        as in a period life table; calendar ``time`` is then called ``period``.
    empty
        What to do when the cohort can reach a cell that has no exposure. "null" gives no estimate from
        then on, for that state and all that it leads to. "zero" takes its intensities as zero.

    References
    ----------
    Lyberg (1983), sections 3.1 and 3.3.

    Examples
    --------
    >>> published = pl.DataFrame({"age": [60, 70], "events": [30, 80], "exposure": [2000, 1600]})
    >>> table = life_table(Rates.from_table(published, ends={"age": 80}), times=[80])
    >>> table.table.select("state", pl.col("estimate", "se").round(3)).rows()
    [('initial', 0.522, 0.032), ('event', 0.478, 0.032)]
    """
    layout = require_rates(rates, "life_table")._layout
    choose("empty", empty, ("null", "zero"))
    model = Model(rates.table.select(rates.keys), layout, clock, start, initial)
    chosen, notes = (
        distinct(
            model.later_breaks() if times is None else times,
            model.calendar,
            model.start.positions[0] - model.tolerance,
        ),
        list(rates.notes),
    )
    end, values = float(chosen.positions[-1]), rates._estimates.values
    gaps = [gap for group in range(len(model.processes)) for gap in model.gaps(group, values, end)]
    if gaps:
        found = (
            f"The process can reach {count(len(gaps), 'cell')} with no exposure "
            f"({listing((g.cell for g in gaps), 3, '; ')})"
        )
        if empty == "zero":
            warn(notes, f"{found}; the intensities there were taken as zero.")
        else:
            since = min(gap.since for gap in gaps)
            advice = "Begin later with start=, use" if since <= model.start.positions[0] else "Use"
            remedy = (
                "End the breaks with inf."
                if all(f"{model.clock} beyond" in gap.cell for gap in gaps)
                else f'{advice} wider breaks, or pass empty="zero" to take its intensities as zero.'
            )
            warn(
                notes,
                f"{found}, the first at {model.clock} {model.show(since, model.clock)}. Probabilities that "
                f"depend on such a cell are null from then on. {remedy}",
            )
    if stuck := rates.table.filter(pl.col("to").is_null())["state"].unique(maintain_order=True).to_list():
        notes.append(
            f"Nobody was seen to leave {listing(map(repr, stuck))}, so nobody leaves in the life table."
        )
    return LifeTable(rates, Recursion(model, chosen.positions, empty == "zero"), chosen, notes)
