"""Bias and coverage in a prevalent cohort that closes soon after recruitment, with death before illness.

The origins are uneven, and their distribution is either given or estimated.
"""

from functools import partial
from typing import Literal

import numpy as np
import polars as pl
from common import coverage, repeat, runs, show

import sojourn as sj

POPULATION, CLOSING = 2000, 85
METHODS: list[Literal["truncated", "pseudo", "pseudo_partial", "full", "conditional"]] = [
    "truncated",
    "conditional",
    "pseudo",
    "pseudo_partial",
    "full",
]
ORIGINS = {"given": sj.PiecewiseUniform([0, 50, 80], [1, 3]), "estimated": sj.PiecewiseUniform([0, 50, 80])}
TRUTH = {"z": -1.0, "baseline[time 0 to 30]": np.log(0.03), "baseline[time 30 to inf]": np.log(0.04)}


def one_sample(seed: int, population: int = POPULATION, methods: int = len(METHODS)) -> pl.DataFrame:
    frame = sj.simulate.prevalent_cohort(
        population,
        illness_effect=-1,
        healthy_death_rates=[0.01],
        healthy_death_effect=0.5,
        origins=ORIGINS["given"],
        closing=CLOSING,
        seed=seed,
    )
    return pl.concat(
        sj.prevalent_cohort(
            frame,
            ["z"],
            origin="origin",
            illness="illness",
            exit="exit",
            died="died",
            recruitment=80,
            closing=CLOSING,
            method=method,
            origins=origins,
            illness_breaks=[30],
            death_breaks=[15],
        ).table.select("term", "estimate", "lower", "upper", method=pl.lit(method), origins=pl.lit(name))
        for name, origins in ORIGINS.items()
        for method in METHODS[2 * (name == "estimated") : methods]
    )


def summary(population: int, methods: int, number: int) -> None:
    truth = pl.col("term").replace_strict(TRUTH, return_dtype=pl.Float64)
    error = pl.col("estimate") - pl.col("truth")
    table = (
        repeat(partial(one_sample, population=population, methods=methods), range(number))
        .with_columns(truth=truth)
        .group_by("origins", "method", "term", maintain_order=True)
        .agg(
            bias=error.mean(),
            sd=error.std(),
            z_bias=error.mean() / error.std() * number**0.5,
            coverage=coverage(pl.col("truth")),
        )
    )
    show(f"From {number} populations of {population:,}", table)


if __name__ == "__main__":
    summary(POPULATION, len(METHODS), runs(1000))
    # The truncated analysis sees few events, and so has the small-sample bias of any Cox model.
    summary(10 * POPULATION, 1, runs(1000))
