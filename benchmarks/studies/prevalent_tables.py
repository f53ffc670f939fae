"""Tables 4.1 and 4.2 of Copas (1999): the bias and spread of four analyses of a prevalent cohort.

The thesis omits its sample size. A population of 520 gives its spreads.
"""

import itertools

import numpy as np
import polars as pl
from common import coverage, repeat, runs, show

import sojourn as sj

POPULATION = 520
DEATH_RATES = {"low": (0.06, 0.08), "high": (0.1, 0.13)}
SCENARIOS = list(itertools.product(DEATH_RATES, (0.0, -0.4, -1.0), (-0.3, 0.0)))
# Standard deviations x 10,000, by scenario. "Known" is Table 4.2, with the true model of death.
# Five of pseudo_partial's are illegible, and follow from its mean standard errors and their percentages.
PRINTED = {
    "truncated": [1496, 1478, 1397, 1368, 1325, 1381, 1517, 1568, 1418, 1409, 1401, 1404],
    "full": [1083, 1101, 1056, 1068, 1087, 1117, 1104, 1154, 1107, 1088, 1178, 1162],
    "pseudo": [1214, 1211, 1165, 1216, 1202, 1247, 1290, 1352, 1310, 1281, 1322, 1338],
    "pseudo_partial": [1223, 1216, 1177, 1241, 1282, 1330, 1288, 1357, 1341, 1304, 1405, 1456],
    "pseudo, known": [1178, 1206, 1124, 1179, 1185, 1199, 1251, 1310, 1276, 1268, 1310, 1289],
    "pseudo_partial, known": [1186, 1215, 1137, 1199, 1256, 1269, 1255, 1314, 1309, 1299, 1399, 1406],
}
PARAMETRIC = "truncated, parametric"
PRINTED_RECRUITS = [1.53, 1.47, 1.43, 1.38, 1.30, 1.27, 1.35, 1.31, 1.28, 1.25, 1.20, 1.18]


def one_sample(job: tuple[int, int]) -> pl.DataFrame:
    scenario, seed = job
    level, illness, death = SCENARIOS[scenario]
    frame = sj.simulate.prevalent_cohort(
        POPULATION,
        illness_effect=illness,
        death_effect=death,
        death_rates=DEATH_RATES[level],
        seed=100 * seed + scenario,
    )
    recruits = frame.height / frame.filter(pl.col("illness") > 80).height
    rows = []
    for name in PRINTED:
        method, _, known = name.partition(", ")
        result = sj.prevalent_cohort(
            frame,
            ["z"],
            origin="origin",
            illness="illness",
            exit="exit",
            died="died",
            recruitment=80,
            method=method,  # type: ignore[arg-type]
            origins=sj.PiecewiseUniform([0, 80], [1]),
            illness_breaks=[30],
            death_breaks=[15],
            survival=sj.IllnessSurvival(DEATH_RATES[level], {"z": death}) if known else None,
        )
        rows.append(result.table[0].select("estimate", "se", "lower", "upper", method=pl.lit(name)))
    # The thesis's own truncated analysis has the piecewise constant baseline, where ours is a Cox model.
    ends = {"entry": 80 - pl.col("origin"), "exit": pl.col("illness") - pl.col("origin")}
    healthy = sj.Spells(
        frame.filter(pl.col("illness") > 80), entry=ends["entry"], exit=ends["exit"], event=pl.lit(True)
    )
    table = sj.piecewise_exponential(healthy, ["z"], breaks=[0, 30, np.inf]).table
    rows.append(table[0].select("estimate", "se", "lower", "upper", method=pl.lit(PARAMETRIC)))
    return pl.concat(rows).with_columns(scenario=pl.lit(scenario, pl.Int64), truth=illness, recruits=recruits)


if __name__ == "__main__":
    number = runs(1000)
    found = repeat(one_sample, itertools.product(range(len(SCENARIOS)), range(number)))
    printed = pl.DataFrame(
        [
            (name, i, sd / 1e4)
            for name, row in (PRINTED | {PARAMETRIC: PRINTED["truncated"]}).items()
            for i, sd in enumerate(row)
        ],
        ["method", "scenario", "printed_sd"],
        orient="row",
    )
    error = pl.col("estimate") - pl.col("truth")
    summary = found.group_by("method", "scenario").agg(
        bias=error.mean(), sd=error.std(), mean_se=pl.mean("se"), coverage=coverage(pl.col("truth"))
    )

    def efficiency(sd: str) -> pl.Expr:
        """As the thesis has it: the full likelihood's standard deviation as a percentage of this one."""
        return 100 * pl.col(sd).filter(method="full").first().over("scenario") / pl.col(sd)

    table = printed.join(summary, on=["method", "scenario"], maintain_order="left").with_columns(
        z_bias=pl.col("bias") / pl.col("sd") * number**0.5,
        z_sd=(pl.col("sd") / pl.col("printed_sd")).log() / np.sqrt(0.5 / number + 0.5 / 1000),
        printed_efficiency=efficiency("printed_sd"),
        efficiency=efficiency("sd"),
    )
    show(f"The log hazard ratio of illness, from {number} samples a scenario", table)
    show(
        "Over the scenarios",
        table.group_by("method", maintain_order=True).agg(
            largest_bias=pl.col("bias").abs().max(),
            mean_bias=pl.mean("bias"),
            sd_over_printed=(pl.col("sd") / pl.col("printed_sd")).mean(),
            largest_z_sd=pl.col("z_sd").abs().max(),
            printed_efficiency=pl.mean("printed_efficiency"),
            efficiency=pl.mean("efficiency"),
            least_coverage=pl.min("coverage"),
            most_coverage=pl.max("coverage"),
        ),
    )
    recruits = found.group_by("scenario").agg(pl.mean("recruits")).sort("scenario")
    show("Recruits for each healthy one", recruits.with_columns(printed=pl.Series(PRINTED_RECRUITS)))
