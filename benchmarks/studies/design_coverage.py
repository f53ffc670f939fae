"""Coverage of 95% intervals in a stratified, clustered, unequally weighted sample.

The population has 30 strata of 300 clusters of 80 persons. Intensities vary with the stratum, the
cluster and a personal trait, and that trait also decides the chance of selection. A sample takes 4
clusters a stratum, and within them 75% of those with the trait and 25% of the rest. The truth is the
same estimate on the whole population.
"""

from functools import cache

import numpy as np
import polars as pl
from common import coverage, repeat, runs, show

import sojourn as sj

STRATA, CLUSTERS, SIZE, DRAWN = 30, 300, 80, 4
MODEL = {"well": {"ill": "ill", "dead": "died"}, "ill": {"dead": "died"}}


@cache
def population() -> pl.DataFrame:
    rng, person = np.random.default_rng(1), np.arange(STRATA * CLUSTERS * SIZE)
    cluster, trait = person // SIZE, rng.random(len(person)) < 0.3
    risk = np.exp(rng.normal(0, 0.4, STRATA * CLUSTERS)[cluster] + cluster // CLUSTERS / STRATA + 0.7 * trait)
    ill, died_well, survived = (rng.exponential(mean / risk) for mean in (15, 30, 8))
    columns = {
        "id": person,
        "stratum": cluster // CLUSTERS,
        "psu": cluster,
        "weight": np.where(trait, 4 / 3, 4),
    }
    times = {
        "ill": np.where(ill < died_well, ill, np.nan),
        "died": np.where(ill < died_well, ill + survived, died_well),
    }
    return pl.DataFrame(columns | times | {"exit": rng.uniform(3, 9, len(person))}, nan_to_null=True)


def estimates(frame: pl.DataFrame, methods: dict[str, sj.Options]) -> pl.DataFrame:
    spells = sj.Spells.from_events(
        frame, id="id", entry=0, exit="exit", initial="well", transitions=MODEL, zero_length="drop"
    )
    tables = []
    for method, options in methods.items():
        rates = sj.rates(
            spells, breaks={"time": [0, 3, 9]}, state_breaks={"ill": {"duration": [0, 2, 9]}}, **options
        )
        for table, name in (
            (rates.table, pl.format("rate {} -> {} from {}", "state", "to", pl.coalesce("time", "duration"))),
            (sj.life_table(rates, times=[3, 6]).table, pl.format("probability of {} at {}", "state", "time")),
        ):
            tables.append(table.select("estimate", "lower", "upper", quantity=name, method=pl.lit(method)))
    return pl.concat(tables)


def one_sample(seed: int) -> pl.DataFrame:
    rng = np.random.default_rng([2, seed])
    clusters = np.concatenate(
        [h * CLUSTERS + rng.choice(CLUSTERS, DRAWN, replace=False) for h in range(STRATA)]
    )
    frame = population()[(clusters[:, None] * SIZE + np.arange(SIZE)).ravel()]
    frame = frame.filter(rng.random(frame.height) < 1 / frame["weight"].to_numpy())
    design = sj.Design("stratum", "psu", fpc=CLUSTERS)
    return estimates(
        frame,
        {
            "linearised": {"weights": "weight", "design": design},
            "jackknife": {"weights": "weight", "design": design, "variance": sj.Jackknife()},
            "bootstrap": {"weights": "weight", "design": design, "variance": sj.Bootstrap(200, seed=seed)},
            "model": {"weights": "weight", "variance": "model"},
        },
    )


if __name__ == "__main__":
    number = runs(2000)
    truth = estimates(population(), {"census": {"variance": "none"}}).select("quantity", truth="estimate")
    found = repeat(one_sample, range(number)).join(truth, on="quantity", maintain_order="left")
    table = found.group_by("quantity", "method", maintain_order=True).agg(covered=coverage(pl.col("truth")))
    show(f"Percent of {number} intervals that cover", table.pivot("method", index="quantity"))
