"""The result of a regression, and the steps that all regressions share."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import polars as pl

from sojourn.arrays import Index
from sojourn.data.formula import INTERCEPT, Matrix, Terms
from sojourn.data.frames import describe
from sojourn.errors import listing, warn
from sojourn.inference.estimates import Estimates
from sojourn.inference.likelihood import Likelihood
from sojourn.inference.result import Result
from sojourn.inference.sample import Sample
from sojourn.inference.statistic import Domains


class Regression(Result):
    """Coefficients by ``term``, with the ``statistic`` and ``p_value`` of each against zero.

    Attributes
    ----------
    fit : polars.DataFrame
        For each group: the ``rows`` that were used, the ``events`` among them in a hazard model, and the
        weighted ``log_likelihood``, up to a constant. A row counts once, whatever its weight or count.
    """

    _tables: ClassVar = {"fit": "Fit"}

    def __init__(
        self,
        title: str,
        statistic: Domains,
        estimates: Estimates,
        notes: Sequence[str],
        ratio: str | None,
        models: Sequence[Likelihood] | None = None,
    ) -> None:
        """`ratio` names the column of exponentials. `models` are each group's, if they are not its
        statistic.
        """
        notes = list(notes)
        models = (
            [part for _, part in statistic.parts if isinstance(part, Likelihood)]
            if models is None
            else models
        )
        extra = pl.DataFrame(dict(zip(("statistic", "p_value"), estimates.p_values(), strict=True)))
        if ratio is not None:
            effect = np.concatenate(
                [model.keys["term"].is_in(set(model.names) - {INTERCEPT}).to_numpy() for model in models]
            )
            extra = extra.with_columns(
                pl.when(pl.Series(effect | (statistic.keys["term"] == INTERCEPT).to_numpy()))
                .then(pl.all())
                .name.keep()
            )
            extra = extra.insert_column(
                0, pl.Series(ratio, np.where(effect, np.exp(np.minimum(estimates.values, 700)), np.nan))
            )
        separated = np.concatenate(
            [
                np.pad(flags := model.separated(model.fit), (0, model.keys.height - len(flags)))
                for model in models
            ]
        )
        if separated.any():
            terms = statistic.keys.filter(separated)
            names = map(repr, terms["term"]) if terms.width == 1 else map(describe, terms.rows(named=True))
            warn(
                notes,
                f"The estimate of {listing(names, 8)} is infinite: the outcome is perfectly separated "
                "there. The number shown is where the fit stopped, and it has no standard error. Merge "
                "rare categories, or leave the term out.",
            )
            estimates = estimates.without_se(separated)
            extra = extra.with_columns(
                pl.when(~pl.Series(separated)).then(pl.col("statistic", "p_value")).name.keep()
            )
        super().__init__(title, statistic.keys, estimates, notes, extra=extra)
        for place, end in enumerate(("lower", "upper") if ratio else (), len(self.keys) + 5):
            limit = pl.when(pl.col(str(ratio)).is_not_null()).then(pl.col(end).clip(None, 700).exp())
            self.table.insert_column(place, self.table.select(limit.alias(f"{ratio}_{end}")).to_series())
        summary = pl.DataFrame([model.summary() for model in models])
        self.fit = statistic.groups.hstack(summary) if statistic.groups.width else summary


def covariates_of(
    terms: Terms, sample: Sample, others: Sequence[pl.Series] = (), eligible: Index | None = None
) -> tuple[Index | None, Matrix]:
    """The positions with nothing missing among those `eligible`, and their covariates.

    `others` are further columns that must not be missing, with one value a position.
    """
    rows = sample.source.rows
    inputs = terms.inputs if rows is None or not terms.inputs.width else terms.inputs[rows]
    within = sample.complete([*inputs, *others], eligible)
    return within, terms.matrix(inputs if within is None or not inputs.width else inputs[within])


def among(within: Index | None, positions: Index | None) -> Index | None:
    """Where some positions lie in the sorted `within`; None if they are all of it."""
    if within is None or positions is None:
        return positions
    return None if len(positions) == len(within) else np.searchsorted(within, positions)
