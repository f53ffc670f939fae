"""Intensities shaped on those published for Swedish women, per 1,000 women a year.

Sources: Lyberg (1983), Stockholm Research Reports in Demography 14, Tables 11, 12, 13 and 15; and Lyberg
(1991), Statistics Sweden R&D Report 1991:4, Tables 2 and 3.
"""

import math

import polars as pl

COHORTS = ("1941-45", "1946-50")

# Women born in 1941-45, by single years from 15 to 34: the register's rates at 20 to 30 (1983, Table 12),
# the sample's below 20 (1991, Table 2), and the register's five-year rate above 30 (1983, Table 11).
_SINGLE = {
    "married": (0, 3, 10, 47, 78, 124, 173, 199, 210, 199, 174, 139, 115, 98, 86, 70, 59, 59, 59, 59),
    "mother": (1, 10, 19, 34, 31, 34, 32, 30, 28, 29, 30, 34, 36, 39, 38, 38, 32, 32, 32, 32),
}
# The later cohort over the earlier at 15-19, 20-24 and 25-29 (1983, Table 11). The last ratio is carried on.
_LATER = {
    "married": (22 / 26, 119 / 172, 106 / 130, 106 / 130),
    "mother": (27 / 20, 47 / 31, 61 / 35, 61 / 35),
}

# Childless marriages by duration (1991, Table 3, for those married at 20 to 24). The first four years of
# dissolution are the register's rate (1983, Table 13).
_DURATIONS = (0.0, 1.0, 2.0, 3.0, 4.0, 5.0, math.inf)
_BIRTHS = (499, 500, 369, 410, 105, 104)
_DISSOLUTIONS = ((9, 9, 9, 9, 26, 56), (16, 16, 16, 16, 26, 56))
# First births by age at marriage, relative to marriage at 20 to 24 (1983, Table 13).
_AGES_AT_MARRIAGE = ((15.0, 20.0, 909 / 423), (20.0, 25.0, 1.0), (25.0, 35.0, 374 / 423))

# Unmarried mothers in their first five years (1983, Table 15); halved thereafter, which is our assumption.
_MOTHERS = {"mother_of_two": (65, 90), "mother_then_married": (196, 137)}


def swedish_intensities() -> pl.DataFrame:
    """The default intensities of `register`: seven states, ages 15 to 35, and two cohorts.

    A single, childless woman marries or has a child. A childless marriage is dissolved or leads to a
    birth; an unmarried mother marries or has a second child. The figures follow the published Swedish
    rates where there are any, and fill the gaps between them: they are a model, not an estimate.
    """
    rows: list[dict[str, object]] = []

    def add(cohort: int, state: str, to: str, rate: float, **intervals: tuple[float, float]) -> None:
        ends = {
            f"{clock}{end}": pair[i]
            for clock, pair in intervals.items()
            for i, end in enumerate(("", "_end"))
        }
        rows.append({"cohort": COHORTS[cohort], "state": state, "to": to, **ends, "estimate": rate / 1000})

    for cohort in range(len(COHORTS)):
        for to, rates in _SINGLE.items():
            for year, rate in enumerate(rates):
                add(
                    cohort,
                    "single",
                    to,
                    rate * _LATER[to][year // 5] ** cohort,
                    time=(15.0 + year, 16.0 + year),
                )
        for first, last, factor in _AGES_AT_MARRIAGE:
            for i, (births, dissolutions) in enumerate(zip(_BIRTHS, _DISSOLUTIONS[cohort], strict=True)):
                cell = {"duration": (_DURATIONS[i], _DURATIONS[i + 1]), "time_at_entry": (first, last)}
                add(cohort, "married", "dissolved", dissolutions, **cell)
                add(cohort, "married", "married_then_mother", births * factor, **cell)
        for to, by_cohort in _MOTHERS.items():
            add(cohort, "mother", to, by_cohort[cohort], duration=(0.0, 5.0))
            add(cohort, "mother", to, by_cohort[cohort] / 2, duration=(5.0, math.inf))
    frame = pl.DataFrame(rows, infer_schema_length=None)
    return frame.select(pl.exclude("estimate"), "estimate")
