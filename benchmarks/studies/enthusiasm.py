"""Table 2.2 of Copas (1999): the variance of the propensity-weighted proportion, and its intervals' coverage.

Each sample has 1,500 units, a quarter of them unit nonrespondents. The rate of item nonresponse is taken
among unit respondents. The true variance is from ten times as many samples as the coverage.
"""

import itertools

import numpy as np
import polars as pl
from common import coverage, repeat, runs, show

import sojourn as sj

RESPONDENTS = np.array([0.75, 0.18, 0.05, 0.02])
NONRESPONDENTS = {"high": np.array([0.4, 0.3, 0.2, 0.1]), "low": np.array([0.2, 0.2, 0.3, 0.3])}
OUTCOME = {"low": np.array([0.02, 0.03, 0.06, 0.1]), "high": np.array([0.15, 0.25, 0.3, 0.3])}
SKIPPING = {"low": 0.02, "high": 0.08}
SCENARIOS = [
    (skipping, keen, rate) for rate, keen, skipping in itertools.product(OUTCOME, NONRESPONDENTS, SKIPPING)
]
PRINTED = pl.DataFrame(
    {
        "scenario": range(8),
        "printed_variance": [3.59, 3.85, 7.25, 8.57, 17.7, 18.1, 24.5, 28.4],
        "printed_coverage": [94.9, 93.6, 92.5, 92.1, 94.3, 95.0, 94.8, 93.6],
    }
)
CELLS = pl.DataFrame(
    {"level": [*"abcd" * 3, None], "y": [1] * 4 + [0] * 4 + [None] * 5, "unit": [True] * 12 + [False]}
)
SCHEME = sj.weights.Propensity("level", item="y", unit="unit")


def one_sample(job: tuple[int, int, bool]) -> pl.DataFrame:
    scenario, seed, with_interval = job
    skipping, keen, rate = SCENARIOS[scenario]
    answering, y = 0.75 * (1 - SKIPPING[skipping]), OUTCOME[rate]
    shares = [
        *answering * RESPONDENTS * y,
        *answering * RESPONDENTS * (1 - y),
        *(0.75 - answering) * NONRESPONDENTS[keen],
        0.25,
    ]
    table = CELLS.with_columns(n=np.random.default_rng([scenario, seed]).multinomial(1500, shares)).filter(
        pl.col("n") > 0
    )
    found = sj.mean(
        table,
        "y",
        weights=SCHEME,
        counts="n",
        variance=sj.Bootstrap(500, seed=seed) if with_interval else "none",
    )
    truth = (answering * RESPONDENTS + (1 - answering) * NONRESPONDENTS[keen]) @ y
    return found.table.select(
        "estimate", "se", "lower", "upper", scenario=pl.lit(scenario, pl.Int64), truth=truth
    )


if __name__ == "__main__":
    number = runs(1000)
    found = repeat(
        one_sample, [(scenario, seed, seed < number) for scenario in range(8) for seed in range(10 * number)]
    )
    squares = 1e5 * (pl.col("estimate") - pl.mean("estimate")) ** 2
    spread = found.group_by("scenario").agg(variance=squares.mean(), error=squares.std() / pl.len().sqrt())
    covered = (
        found.drop_nulls("se")
        .group_by("scenario")
        .agg(bootstrap=1e5 * (pl.col("se") ** 2).mean(), coverage=coverage(pl.col("truth")))
    )
    # Both the printed figure and ours have a simulation error.
    table = (
        PRINTED.join(spread, on="scenario")
        .join(covered, on="scenario")
        .sort("scenario")
        .select(
            pl.Series("skipping, enthusiasm, rate", [", ".join(scenario) for scenario in SCENARIOS]),
            "printed_variance",
            "variance",
            (
                (pl.col("variance") - pl.col("printed_variance"))
                / (pl.col("error") * (1 + number / 1000) ** 0.5)
            ).alias("z"),
            "bootstrap",
            "printed_coverage",
            "coverage",
            z_coverage=(pl.col("coverage") - pl.col("printed_coverage"))
            / (pl.col("coverage") * (100 - pl.col("coverage")) * (1 / number + 1e-3)).sqrt(),
        )
    )
    show(f"Variances x 100,000 from {10 * number} samples; bootstrap coverage from {number}", table)
