"""The coverage of the two profile intervals for a prevalence, when psi is estimated."""

import numpy as np
import polars as pl
from common import coverage, repeat, runs, show
from scipy.special import expit

import sojourn as sj

X, EACH, OBSERVED = np.arange(-2, 3), 500, expit(1)
RISKS = expit(-1 + 1.5 * X)


def one(seed: int) -> pl.DataFrame:
    """Five groups with a steep gradient, and outcomes that are missing completely at random."""
    chances = np.column_stack([OBSERVED * RISKS, OBSERVED * (1 - RISKS), np.full(len(X), 1 - OBSERVED)])
    counts = np.random.default_rng(seed).multinomial(EACH, chances).ravel()
    table = pl.DataFrame({"x": np.repeat(X, 3), "case": [1, 0, None] * len(X), "n": counts})
    fit = sj.nonresponse.prevalence(
        table, "case", outcome_model="x", response_model="1", psi="estimate", counts="n"
    )
    rows = [("psi", *fit.table.select("lower", "upper").row(0)), ("prevalence", *fit.interval("prevalence"))]
    return pl.DataFrame(rows, ["profile", "lower", "upper"], orient="row")


if __name__ == "__main__":
    found = repeat(one, range(runs(1000))).group_by("profile", maintain_order=True)
    show("Coverage of 95% intervals", found.agg(coverage=coverage(float(RISKS.mean()))))
