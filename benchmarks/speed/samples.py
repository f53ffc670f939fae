"""The simulated data of the benchmarks."""

import numpy as np
import polars as pl

COVARIATES = [f"x{i}" for i in range(10)]


def register(n: int, seed: int = 1) -> pl.DataFrame:
    """Persons of all ages, watched from 1990 or from birth until death, emigration or 2020."""
    rng = np.random.default_rng(seed)
    birth = rng.uniform(1910, 2020, n)
    entry = np.maximum(birth, 1990)
    death = birth + np.log(np.exp(0.09 * (entry - birth)) + 1500 * rng.exponential(size=n)) / 0.09
    end = np.minimum(entry + rng.exponential(150, n), 2020)
    columns = {
        "birth": birth,
        "entry": entry,
        "exit": np.maximum(np.minimum(death, end), entry + 1e-3),
        "died": death < end,
    }
    return pl.DataFrame(columns).with_columns(sex=pl.Series(["F", "M"]).gather(rng.integers(0, 2, n)))


def cohort(n: int, days: bool) -> pl.DataFrame:
    """Late entry, ten covariates, weights and three causes; in whole days, or without ties."""
    rng = np.random.default_rng(2)
    x = {name: rng.normal(size=n) for name in COVARIATES}
    entry = rng.uniform(0, 1000, n) * (rng.random(n) < 0.6)
    wait, watched = rng.exponential(2000 * np.exp(-0.1 * sum(x.values()))), rng.uniform(0, 3650, n)
    entry, length = (np.ceil(t) if days else t for t in (entry, np.minimum(wait, watched) + 0.01))
    event = wait < watched
    columns = {"entry": entry, "exit": entry + length, "event": event, "cause": event * rng.integers(1, 4, n)}
    return pl.DataFrame(columns | x | {"weight": rng.uniform(0.5, 2, n)})


def survey(n: int) -> pl.DataFrame:
    """Six measures of enthusiasm, on which the answer to an item depends, and unit nonrespondents."""
    rng = np.random.default_rng(3)
    x = {name: rng.normal(size=n) for name in COVARIATES[:6]}
    answered = rng.random(n) < 1 / (1 + np.exp(-2 - 0.3 * sum(x.values())))
    y = np.where(answered, rng.random(n) < 0.2 + 0.05 * np.tanh(x["x0"]), np.nan)
    return pl.DataFrame(x | {"y": y}, nan_to_null=True)
