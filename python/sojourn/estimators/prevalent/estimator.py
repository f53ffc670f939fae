"""The five analyses of an augmented prevalent cohort."""

import contextlib
from collections.abc import Sequence
from functools import cached_property
from typing import ClassVar, Literal, Unpack

import numpy as np
import polars as pl

from sojourn.arrays import Floats, Index, select
from sojourn.data.dates import Dates
from sojourn.data.formula import Covariates
from sojourn.data.frames import Role, Table, as_frame
from sojourn.data.times import TimeRole
from sojourn.errors import DataError, FitError, choose
from sojourn.estimators.prevalent.hazards import Hazard
from sojourn.estimators.prevalent.inputs import ILL, IllnessSurvival, PiecewiseUniform, Recruits, Roles
from sojourn.estimators.prevalent.likelihood import Selected
from sojourn.estimators.prevalent.recruitment import RecruitmentWeights
from sojourn.estimators.regression import Regression
from sojourn.inference.assumptions import PROPORTIONAL, assumes
from sojourn.inference.covariance import Covariance, Matrix
from sojourn.inference.likelihood import Likelihood
from sojourn.inference.sample import Options, Sample, through_weights
from sojourn.inference.statistic import Domains, Statistic, with_groups

_METHODS = {
    "truncated": "left-truncated Cox model",
    "pseudo": "pseudolikelihood",
    "pseudo_partial": "pseudo-partial likelihood",
    "full": "full likelihood",
    "conditional": "likelihood given the origins",
}


def _illness(recruits: Recruits, truncated: bool) -> Hazard:
    entry = recruits.entered if truncated else np.zeros(len(recruits.kind))
    among = recruits.healthy > entry + recruits.tolerance
    return Hazard(
        "illness after recruitment" if truncated else "illness",
        (entry, recruits.healthy),
        recruits.kind == ILL,
        among,
        recruits.tolerance,
    )


class _Weighted(Statistic):
    """A model of illness under recruitment weights, which are refitted with it."""

    def __init__(self, recruits: Recruits, weights: Floats, sizes: Floats | None, partial: bool) -> None:
        self.recruitment, hazard, x = RecruitmentWeights(recruits), _illness(recruits, False), recruits.x[0]
        total = weights * self.recruitment.weights(weights)
        self.model: Likelihood = (
            hazard.cox(x.names, x.values, total, sizes)
            if partial
            else hazard.piecewise(x.names, x.values, total, recruits.cuts[0], "illness_breaks")
        )
        self.inner, self.keys = Domains([(hazard.rows, self.model)]), self.model.keys

    def estimate(self, weights: Floats) -> Floats:
        return self.inner.estimate(weights * self.recruitment.weights(weights))

    def influence(self, weights: Floats, directions: Floats) -> Floats:
        return through_weights(
            self.inner, self.recruitment, weights, self.recruitment.weights(weights), directions
        )

    def model_covariance(self, weights: Floats, squares: Floats) -> Covariance:
        """That of the whole population's estimate, plus that of recruiting from it with known
        probabilities.
        """
        inverse = self.recruitment.weights(weights)
        total, factor = weights * inverse, squares.sum() / weights.sum()
        values, complete = (
            self.inner.influence(total, np.eye(self.keys.height)),
            self.inner.model_covariance(total, total),
        )
        assert complete is not None
        return Matrix(
            factor * complete.compute(None, True)
            + values.T @ (values * (squares * inverse * (inverse - 1))[:, None])
        )


def _truncated(recruits: Recruits, weights: Floats, sizes: Floats | None) -> Domains:
    hazard = _illness(recruits, True)
    return Domains([(hazard.rows, hazard.cox(recruits.x[0].names, recruits.x[0].values, weights, sizes))])


class PrevalentCohort(Regression):
    """The illness hazard's log hazard ratios by ``term``, and for parametric methods its log baseline rates.

    Attributes
    ----------
    probabilities : polars.DataFrame
        Each ``row``'s ``probability`` of recruitment: given its history for the weighted methods, its
        covariates for "full", and its origin too for "conditional". Rows count from 0.
    other_hazards : polars.DataFrame
        What else was fitted, with model-based standard errors.
    """

    _tables: ClassVar = Regression._tables | {
        "gain": "Gain over the truncated analysis",
        "other_hazards": "Other hazards",
        "probabilities": "Probabilities of recruitment",
    }
    _unshown = ("probabilities",)

    def __init__(self, sample: Sample, recruits: Recruits, statistic: Domains, method: str) -> None:
        self._sample, self._recruits, self._statistic = sample, recruits, statistic
        models, chances, others = [], [], []
        for rows, part in statistic.parts:
            weights, places = select(sample.weights, rows), select(np.arange(len(sample.weights)), rows)
            if isinstance(part, _Weighted):
                sample.notes += part.recruitment.notes
                model, probability, other = (
                    part.model,
                    1 / part.recruitment.weights(weights),
                    part.recruitment.others(weights),
                )
            elif isinstance(part, Selected):
                model, probability, other = (
                    part,
                    part.recruited(weights, part.fit.parameters)[0],
                    part.others(),
                )
            else:
                assert isinstance(part, Domains)
                inner = part.parts[0][1]
                assert isinstance(inner, Likelihood)
                model, probability, other = (
                    inner,
                    np.full(len(places), np.nan),
                    pl.DataFrame(schema={"hazard": pl.String}),
                )
            models.append(model)
            chances.append(pl.DataFrame({"row": places, "probability": probability}, nan_to_null=True))
            others.append(other)
        self.probabilities, self.other_hazards = (
            with_groups(statistic.groups, tables) for tables in (chances, others)
        )
        if method == "truncated":
            ill = np.count_nonzero(
                (recruits.kind == ILL) & (recruits.healthy <= recruits.entered + recruits.tolerance)
            )
            sample.notes.append(f"Those who were ill at recruitment are not used: {ill:,} of them.")
        else:
            least, middle = self.probabilities.select(
                least=pl.min("probability"), middle=pl.median("probability")
            ).row(0)
            sample.notes.append(
                f"The probabilities of recruitment have the median {middle:.2g}, and the least is "
                f"{least:.2g}."
            )
        estimates = sample.infer(statistic, default="robust" if method.startswith("pseudo") else None)
        super().__init__(
            f"Illness in a prevalent cohort: {_METHODS[method]}",
            statistic,
            estimates,
            sample.notes,
            "hazard_ratio",
            models,
        )

    @cached_property
    def gain(self) -> pl.DataFrame:
        """For each covariate: the truncated analysis's estimate, and its variance over that of this one.

        ``recruits_per_healthy`` is how many were recruited for each who was not yet ill.
        """
        sample, tables = self._sample, []
        for rows, _ in self._statistic.parts:
            own, weights = self._recruits.take(rows), select(sample.weights, rows)
            found = np.full((2, len(own.x[0].names)), np.nan)
            with contextlib.suppress(DataError, FitError), sample.quietly():
                truncated = Domains(
                    [
                        (
                            rows,
                            _truncated(
                                own, weights, None if sample.counts is None else select(sample.counts, rows)
                            ),
                        )
                    ]
                )
                estimates = sample.infer(truncated)
                found = np.array([estimates.values, estimates.se])
            share = float(np.average(own.healthy > own.entered + own.tolerance, weights=weights))
            columns = {
                "term": pl.Series(own.x[0].names, dtype=pl.String),
                "truncated": found[0],
                "truncated_se": found[1],
            }
            tables.append(
                pl.DataFrame(columns, nan_to_null=True).with_columns(
                    recruits_per_healthy=1 / share if share else None
                )
            )
        table = with_groups(self._statistic.groups, tables).join(
            self.table.select(*self.keys, "se"), on=self.keys, nulls_equal=True, maintain_order="left"
        )
        return table.with_columns(variance_ratio=(pl.col("truncated_se") / pl.col("se")) ** 2).drop("se")


@assumes(
    PROPORTIONAL,
    "No hazard changes with calendar time.",
    "Everyone alive at recruitment had the same chance of being recruited, ill or not.",
)
def prevalent_cohort(
    data: Table,
    covariates: Covariates,
    *,
    origin: TimeRole,
    illness: Role,
    exit: TimeRole,
    died: Role,
    recruitment: TimeRole,
    method: Literal["truncated", "pseudo", "pseudo_partial", "full", "conditional"],
    origins: PiecewiseUniform | None = None,
    closing: TimeRole | None = None,
    illness_breaks: Sequence[float] = (),
    death_breaks: Sequence[float] = (),
    healthy_death_breaks: Sequence[float] = (),
    death_covariates: Covariates | None = None,
    healthy_death_covariates: Covariates | None = None,
    time_to_illness: bool = False,
    survival: IllnessSurvival | None = None,
    id: Role | None = None,
    dates: Dates | None = None,
    **options: Unpack[Options],
) -> PrevalentCohort:
    """The hazard of illness in a cohort that was recruited from those still alive, ill or not.

    The data have one row a person, and all times are calendar times. No hazard may depend on calendar time,
    given the covariates. For the weighted methods the default variance includes the uncertainty of the
    probabilities of recruitment, and "model" is the thesis's, which treats them as known.

    Parameters
    ----------
    covariates
        Those of the illness hazard, and by default of the other two.
    origin
        The initiating event, such as infection.
    illness
        Null if none was seen.
    exit
        The end of follow-up.
    died
        True if that was death.
    recruitment
        A column, or one date for all.
    method
        "truncated" is Cox regression on those not yet ill. "pseudo" and "pseudo_partial" weight everyone by
        one over their probability of recruitment, with a piecewise constant or a free baseline. "full" and
        "conditional" maximise the likelihood of all three hazards, with or without the distribution of
        origins.
    origins
        That distribution. By default it is estimated, on five pieces that hold equal numbers of recruits.
    closing
        When follow-up ends for everyone.
    illness_breaks, healthy_death_breaks
        Interior cut points in the time since the origin, for illness and for death without it.
    death_breaks
        Interior cut points in the time since illness, for death after it.
    death_covariates, healthy_death_covariates
        Those of death after illness, and of death without it.
    time_to_illness
        Whether death after illness depends on the time to illness, log-linearly.
    survival
        The hazard of death after illness, if it is known from outside.
    id
        A column by which errors name persons; ``id`` if there is one.
    dates
        As in `Spells`.
    """
    choose("method", method, tuple(_METHODS))
    given, frame = locals(), as_frame(data)
    sample = Sample(frame, options)
    recruits = Recruits(
        frame,
        Roles(**{name: given[name] for name in Roles.__dataclass_fields__ if name != "_"}),
        sample.notes,
    )

    def index(rows: Index | None) -> Statistic:
        own, weights, sizes = (
            recruits.take(rows),
            select(sample.weights, rows),
            None if sample.counts is None else select(sample.counts, rows),
        )
        if method in ("full", "conditional"):
            return Selected(own, weights, method == "conditional")
        return (
            _truncated(own, weights, sizes)
            if method == "truncated"
            else _Weighted(own, weights, sizes, method == "pseudo_partial")
        )

    return PrevalentCohort(sample, recruits, sample.split(index, sample.complete(recruits.inputs)), method)
