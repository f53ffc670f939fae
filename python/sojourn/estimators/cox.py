"""Cox regression."""

from collections.abc import Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Literal, Unpack

import numpy as np
import polars as pl

from sojourn import _core
from sojourn.arrays import Floats, Index, ratio, select
from sojourn.data import times as axis
from sojourn.data.codes import labels
from sojourn.data.formula import Covariates
from sojourn.data.frames import Role, Roles, Rows, Table, as_frame, column, columns, missing, numbers
from sojourn.data.spells import Spells, require_spells
from sojourn.data.times import Time, Times
from sojourn.errors import DataError, choose, warn
from sojourn.estimators.hazard_data import HazardData
from sojourn.estimators.partial_likelihood import PartialLikelihood, Predicted
from sojourn.estimators.regression import Regression
from sojourn.estimators.risk import Focus, RiskSets
from sojourn.estimators.window import Window
from sojourn.inference import contrasts
from sojourn.inference.assumptions import CENSORING, PROPORTIONAL, assumes
from sojourn.inference.covariance import Matrix, combinations
from sojourn.inference.estimates import Estimates
from sojourn.inference.replicates import report
from sojourn.inference.result import Result
from sojourn.inference.sample import Options, Sample
from sojourn.inference.statistic import Domains, linearised, with_groups

MOST_TIMES = 100


class Prediction(Result):
    """Step functions of ``time`` that a Cox model predicts.

    Attributes
    ----------
    clock : str
        The clock that ``time`` is read on.
    """

    clock: str
    _quantity: str


class CoxModel(Regression):
    """Log hazard ratios by ``term``, with each ``hazard_ratio`` and its test."""

    _competing = False
    _on_request = MappingProxyType({"test_proportional": "Tests of proportional hazards"})

    def __init__(self, data: HazardData, window: Window, statistic: Domains, offset: object) -> None:
        self._data, self._window, self._statistic, self._offset = data, window, statistic, offset
        self._models = [(rows, part) for rows, part in statistic.parts if isinstance(part, PartialLikelihood)]
        for _, model in self._models:
            _note_precision(model, data.sample.notes)
        super().__init__(
            f"Cox regression of {data.focus.name}",
            statistic,
            data.sample.infer(statistic),
            data.sample.notes,
            "hazard_ratio",
        )

    def baseline(self, times: Times | Time | None = None) -> Prediction:
        """The cumulative hazard in each stratum, for someone whose covariates and offset are all zero."""
        return self._predict(None, times, None, False)

    def predict(
        self,
        profiles: Table,
        *,
        times: Times | Time | None = None,
        start: Time | None = None,
        kind: Literal["survival", "cumulative_hazard"] = "survival",
    ) -> Prediction:
        """Curves for each row of `profiles`, which holds the covariates, and any strata and offset.

        They use the risk sets of the fit, and their standard errors allow for the coefficients' too. With
        competing causes, this survival is that of a world in which the others do not act.

        Parameters
        ----------
        times
            By default every event time, or 100 of them if there are more.
        start
            Give the curve of someone who has had no event by this time.
        """
        choose("kind", kind, ("survival", "cumulative_hazard"))
        return self._predict(as_frame(profiles), times, start, kind == "survival")

    def _predict(
        self, profiles: pl.DataFrame | None, times: object, start: object, survival: bool
    ) -> Prediction:
        self._refuse_suppressed()
        window, sample, parts = self._window, self._data.sample, []
        begin = -np.inf if start is None else axis.one_time(start, window.calendar, "start=")
        for rows, model in self._models:
            if times is None:
                moments = np.unique(model.times[model.times > begin])
                moments = moments[
                    np.unique(
                        np.linspace(0, len(moments) - 1, min(len(moments), MOST_TIMES)).round().astype(int)
                    )
                ]
            chosen = (
                axis.distinct(times, window.calendar, begin)
                if times is not None
                else axis.Points(
                    axis.as_datetimes(moments) if window.calendar else pl.Series(moments), moments
                )
            )
            keys, x, offset, stratum = self._profiles(model, profiles)
            timed = chosen.labels.alias("time").to_frame()
            keys = keys.join(timed, how="cross", maintain_order="left_right") if keys.width else timed
            parts.append(
                (rows, Predicted(model, keys, x, offset, stratum, (begin, chosen.positions), survival))
            )
        statistic, notes = Domains(parts, self._statistic.groups), list(self.notes)
        with sample.quietly():
            estimates = sample.infer(statistic)
        report(estimates.covariance, notes)
        if times is not None and chosen.positions[-1] > window.exit.max() + window.tolerance:
            warn(
                notes,
                f"Follow-up ends at {axis.show(window.exit.max(), window.calendar)}; after that the last "
                "value is carried forward.",
            )
        if times is not None:
            window.note_early(
                chosen.positions[-1], min(model.times.min() for _, model in self._models), notes
            )
        quantity = "survival" if survival else "cumulative hazard"
        result = Prediction(
            f"{'Baseline' if profiles is None else 'Predicted'} {quantity}",
            statistic.keys,
            estimates,
            notes,
            scale=statistic.scale,
        )
        result.clock, result._quantity, result.assumptions = window.clock, quantity, self.assumptions
        result._personal_keys = times is None
        if survival and self._competing:
            result.notes.append(
                "This survival is that of a world without the competing events. For the risk of one "
                "cause, see aalen_johansen."
            )
        return result

    def _profiles(
        self, model: PartialLikelihood, profiles: pl.DataFrame | None
    ) -> tuple[pl.DataFrame, Floats, Floats, Index]:
        if profiles is None:
            size = max(model.strata.height, 1)
            return model.strata, np.zeros((size, len(model.names))), np.zeros(size), np.arange(size)
        inputs, layers = self._data.terms.read(profiles), columns(profiles, model.strata.columns, "strata")
        for series in (*inputs, *layers):
            Rows().refuse(missing(series), f"The profiles' column {series.name!r} is missing")
        x = np.column_stack(self._data.terms.matrix(inputs, self._data.matrix.coding).values)
        offset = (
            np.zeros(profiles.height)
            if self._offset is None
            else numbers(column(profiles, self._offset, "offset"), "offset")
        )
        stratum: Index = np.zeros(profiles.height, np.intp)
        if layers.width:
            known, wanted = (
                pl.DataFrame([labels(series) for series in own]) for own in (model.strata, layers)
            )
            found = wanted.join(
                known.with_row_index("_row"), on=known.columns, how="left", maintain_order="left"
            )["_row"]
            Rows().refuse(missing(found), "The profiles name a stratum that the fit has not")
            stratum = found.to_numpy().astype(np.intp)
        shown = inputs.with_columns(layers).drop(
            "time", "profile", *self._statistic.groups.columns, strict=False
        )
        return shown.with_row_index("profile", 1).cast({"profile": pl.Int64}), x, offset, stratum

    def residuals(self, kind: Literal["martingale", "score", "schoenfeld"] = "martingale") -> pl.DataFrame:
        """Unweighted residuals, with the ``row`` of each in the spells' `frame`, counting from 0.

        Martingale and score residuals have one for each spell that was used. Schoenfeld residuals have one
        for each event, in order of ``time``.
        """
        choose("kind", kind, ("martingale", "score", "schoenfeld"))
        self._refuse_suppressed()
        tables = []
        for rows, model in self._models:
            positions, scale = (
                select(np.arange(len(self._window.exit)), self._data.sample.positions(rows)),
                model.x.scale,
            )
            if kind == "schoenfeld":
                events, values = model.schoenfeld()
                keys = pl.DataFrame({"row": positions[events], "time": self._window.exit[positions[events]]})
                tables.append(
                    keys.hstack(pl.DataFrame(values * scale[1:], _free(model.names), orient="row")).sort(
                        "time", "row"
                    )
                )
            else:
                directions, names = (
                    (np.diag(scale)[:, :1], ["martingale"])
                    if kind == "martingale"
                    else (np.diag(scale)[:, 1:], _free(model.names))
                )
                found = pl.DataFrame(
                    model.residuals(model.weights, model.fit.parameters, directions), names, orient="row"
                )
                tables.append(pl.DataFrame({"row": positions}).hstack(found).filter(model.weights > 0))
        return with_groups(self._statistic.groups, tables)

    def test_proportional(self, transform: Literal["km", "identity", "rank"] = "km") -> pl.DataFrame:
        """Score tests that each log hazard ratio, and then that all of them, do not drift with time.

        The drift is linear in the pooled Kaplan-Meier curve, in time, or in its rank (Grambsch and Therneau
        1994). Unless the fit's variance is the model's, the tests use the linearised one.
        """
        choose("transform", transform, ("km", "identity", "rank"))
        return with_groups(
            self._statistic.groups, [self._drift(rows, model, transform) for rows, model in self._models]
        )

    def _drift(self, rows: Index | None, model: PartialLikelihood, transform: str) -> pl.DataFrame:
        sample, size, positions = self._data.sample, len(model.names), self._data.sample.positions(rows)
        pooled = RiskSets(
            self._window.ends(positions), self._data.focus.events(positions), [0], self._window.tolerance
        )
        at_risk, events = pooled.sums(model.weights)
        before = np.cumprod(np.append(1, 1 - ratio(events, at_risk[:, 0], 0.0)))[:-1]
        trend = {"km": 1 - before, "identity": pooled.times, "rank": np.cumsum(events) - events / 2}[
            transform
        ][pooled.steps(model.times) - 1]
        if not np.ptp(trend) > 0:
            raise DataError("A test of proportional hazards needs events at more than one time.")
        trend = 1 + (trend - trend.min()) / np.ptp(trend)
        (gradient, mixed), (_, squared) = (
            _core.cox_derivatives(
                replace(model.binned, emphasis=trend**power), model.weights, model.fit.parameters
            )
            for power in (1, 2)
        )
        absorbed = model.fit.inverse @ mixed.reshape(size, size)

        def efficient(directions: Floats) -> Floats:
            own = model.residuals(
                model.weights, model.fit.parameters, np.pad(directions, ((1, 0), (0, 0))), trend
            )
            return own - model.scores(model.weights, model.fit.parameters, absorbed @ directions)

        estimates = Estimates(
            gradient,
            Matrix(squared.reshape(size, size) - mixed.reshape(size, size) @ absorbed),
            "model",
            self.level,
        )
        if self.variance != "model" or sample.sampling is not None:
            covariance = linearised(efficient, size, model.weights, sample.units.take(rows), None, True)
            estimates = Estimates(gradient, Matrix(covariance), "robust", self.level, sample.units.df)
        tests = [
            contrasts.wald(estimates.combine(combinations(along)))
            for along in (*np.eye(size)[:, :, None], np.eye(size))
        ]
        return pl.DataFrame({"term": [*model.names, "all terms"]}).hstack(pl.concat(tests))


def _free(names: Sequence[str]) -> list[str]:
    """Terms' names, changed where the table has a key of the same."""
    return [f"{name}_residual" if name in ("row", "time") else name for name in names]


def _note_precision(model: PartialLikelihood, notes: list[str]) -> None:
    """Risk sets are running sums, which lose digits when far larger terms have passed through them."""
    if model.fit.diverging.any() or (np.abs(model.fit.parameters).sum() < 3 and model.binned.offset is None):
        return
    inverse = model.baseline(model.weights, model.fit.parameters)[2][:, 0]
    frame = pl.DataFrame(
        {"run": np.cumsum(np.append(0, model.binned.fresh[:-1])), "inverse": inverse}
    ).filter(inverse != 0)
    if (inverse < 0).any() or frame.select(
        (pl.col("inverse") / pl.col("inverse").cum_min(reverse=True).over("run")).max()
    ).item() > 1e10:
        warn(
            notes,
            "Relative risks grow by more than ten orders of magnitude over time, so the fit has lost "
            "precision. Subtract each covariate's trend over time.",
        )


@assumes(PROPORTIONAL, CENSORING)
def cox(
    spells: Spells,
    covariates: Covariates,
    *,
    state: str | Sequence[str] | None = None,
    to: str | Sequence[str] | None = None,
    clock: str = "time",
    strata: Roles | None = None,
    offset: Role | None = None,
    ties: Literal["efron", "breslow"] = "efron",
    **options: Unpack[Options],
) -> CoxModel:
    """Proportional hazards regression, by the weighted partial likelihood.

    Covariates that change over time go in as rows. Rows with a missing value are dropped and counted.

    Parameters
    ----------
    covariates
        A list of columns, or the right side of a formula such as ``"age + C(region) * sex"``.
    state, to
        The transition: the state or states at risk, and the destination or destinations that count as the
        event. By default everyone is at risk, and the event is any move to a state that has no spells.
    clock
        The clock of the baseline hazard.
    strata
        Columns whose levels each have their own baseline.
    offset
        A term whose coefficient is 1.
    ties
        How events at one time share their risk set.

    Examples
    --------
    >>> frame = pl.DataFrame({"years": [1, 2, 3], "died": [1, 1, 0], "treated": [1, 0, 1]})
    >>> cox(Spells(frame, exit="years", event="died"), ["treated"]).table["hazard_ratio"].round(4).item()
    0.7071
    """
    choose("ties", ties, ("efron", "breslow"))
    sample, window = Sample(require_spells(spells, "cox"), options), Window.of(spells, clock, None, None)
    data = HazardData(spells, sample, covariates, Focus.of(spells, state, to, clock), strata, offset)
    window.note_clock(sample.notes)
    if not data.matrix.names:
        raise DataError("A Cox model needs at least one covariate. For the hazard alone, use nelson_aalen.")

    def index(rows: Index | None) -> PartialLikelihood:
        sizes = None if sample.counts is None else select(sample.own(sample.counts), rows)
        return PartialLikelihood(data.rows(rows), window.ends(rows), window.tolerance, ties == "efron", sizes)

    result = CoxModel(data, window, sample.split(index, data.within), offset)
    ended = select(spells.to, data.focus.rows) >= 0 if len(spells.transitions) > 1 else None
    result._competing = ended is not None and bool((ended & (data.focus.events(data.focus.rows) == 0)).any())
    result.title += f", on the clock {clock}"
    return result
