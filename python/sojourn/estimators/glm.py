"""Linear, logistic and Poisson regression."""

from typing import Literal, Unpack

import numpy as np

from sojourn.arrays import Floats, Index, select
from sojourn.data.formula import Terms, outcome, sides
from sojourn.data.frames import Role, Rows, Table, as_frame, column, numbers_or_truths
from sojourn.errors import DataError, choose
from sojourn.estimators.regression import Regression, among, covariates_of
from sojourn.inference.assumptions import COMPLETE, assumes
from sojourn.inference.glm import Glm
from sojourn.inference.likelihood import Standardised
from sojourn.inference.sample import Options, Sample

_FAMILIES = {
    "linear": "linear",
    "gaussian": "linear",
    "logistic": "logistic",
    "binomial": "logistic",
    "poisson": "poisson",
}
_RATIOS = {"linear": None, "logistic": "odds_ratio", "poisson": "rate_ratio"}


@assumes("The terms act additively on the scale of the model's link.", COMPLETE)
def glm(
    data: Table,
    formula: str,
    *,
    family: Literal["linear", "logistic", "poisson", "gaussian", "binomial"],
    offset: Role | None = None,
    exposure: Role | None = None,
    **options: Unpack[Options],
) -> Regression:
    """Linear, logistic or Poisson regression.

    Rows with a missing value are dropped and counted, and stay in the design.

    Parameters
    ----------
    formula
        Such as ``"y ~ age + C(region) * sex"``. Text columns are categories.
    family
        "gaussian" is another name for "linear", and "binomial" for "logistic".
    offset
        A term whose coefficient is 1.
    exposure
        For a Poisson model: its logarithm is added to the offset.

    Examples
    --------
    >>> import polars as pl
    >>> cells = pl.DataFrame({"deaths": [10, 30], "years": [1000, 1500], "smoker": [0, 1]})
    >>> fit = glm(cells, "deaths ~ smoker", family="poisson", exposure="years")
    >>> fit.table.select("term", pl.col("rate_ratio").round(6)).rows()
    [('Intercept', None), ('smoker', 2.0)]
    """
    choose("family", family, tuple(_FAMILIES))
    frame, kind, (left, right) = as_frame(data), _FAMILIES[family], sides(formula)
    if exposure is not None and kind != "poisson":
        raise DataError('exposure= goes with family="poisson".')
    sample, terms = Sample(frame, options), Terms(right, frame, "formula")
    given = {"outcome": outcome(frame, left)}
    given |= {
        name: column(frame, role, name)
        for name, role in (("offset", offset), ("exposure", exposure))
        if role is not None
    }
    values = {name: numbers_or_truths(series, name) for name, series in given.items()}
    y, shift = values["outcome"], _offset(values)
    if kind != "linear":
        allowed = "between 0 and 1" if kind == "logistic" else "0 or more"
        Rows().refuse(
            (y < 0) | ((y > 1) & (kind == "logistic")),
            f"The outcome {left!r} of a {kind} model is not {allowed}",
        )
    within, matrix = covariates_of(terms, sample, list(given.values()))

    def index(rows: Index | None) -> Glm:
        own, columns = select(y, rows), [select(values, among(within, rows)) for values in matrix.values]
        x = Standardised(matrix.names, columns, len(own), intercept=terms.intercept, centred=terms.intercept)
        return Glm(
            x,
            own,
            None if shift is None else select(shift, rows),
            kind,
            select(sample.weights, rows),
            terms.intercept,
        )

    statistic = sample.split(index, within)
    title = f"{kind.capitalize()} regression of {left}"
    return Regression(title, statistic, sample.infer(statistic), sample.notes, _RATIOS[kind])


def _offset(values: dict[str, Floats]) -> Floats | None:
    if "exposure" not in values:
        return values.get("offset")
    Rows().refuse(values["exposure"] <= 0, "The exposure is not positive", "Leave such rows out.")
    return np.log(values["exposure"]) + values.get("offset", 0.0)
