"""Slips that users make, each of which would otherwise give a plausible wrong number."""

import numpy as np
import polars as pl
import pytest

import sojourn as sj
from sojourn.testing import example_frame, example_spells
from support import cli, close, same


@pytest.mark.parametrize("formula", ["id + I(id^2)", "id + id^2", "id + id**2", "I((id + 1)^2)"])
def test_a_power_that_would_not_be_one_is_refused(formula):
    with pytest.raises(sj.DataError, match="write a power as"):
        sj.glm(example_frame(), f"y ~ {formula}", family="linear")


def test_powers_of_sums_are_interactions():
    same(*(sj.glm(example_frame(), f"y ~ {terms}", family="linear") for terms in ("(x + id)^2", "x * id")))


def test_calendar_years_are_not_taken_for_lengths():
    frame = pl.DataFrame({"entry": [2000, 2001], "exit": [2005, 2003], "died": [1, 0]})
    with pytest.warns(sj.SojournWarning, match="look like calendar years"):
        sj.Spells(frame, exit="exit", event="died")
    with pytest.warns(sj.SojournWarning, match="before anyone enters"):
        sj.kaplan_meier(sj.Spells(frame, entry="entry", exit="exit", event="died"), times=[1, 5])


def test_the_state_and_frozen_clocks_as_covariates():
    spells = example_spells()
    frame = spells.frame.with_columns(
        was_ill=pl.col("state") == "ill", start=pl.col("entry") - pl.col("birth")
    )
    plain = sj.Spells(frame, id="id", state="state", to="to", entry="entry", exit="exit")
    found = sj.cox(spells.filter("responded"), "state + age_at_entry", to="dead").table
    close(
        found["estimate"],
        sj.cox(plain.filter("responded"), "was_ill + start", to="dead").table["estimate"],
        1e-9,
    )
    close(found.select("hazard_ratio_lower", "hazard_ratio_upper"), np.exp(found.select("lower", "upper")))


def test_a_category_is_tested_whole_and_a_prediction_admits_its_competitors():
    model = sj.cox(example_spells(), "kind", to="ill")
    assert model.wald("kind").equals(model.wald(["kind[T.q]", "kind[T.r]"]))
    assert "competing" in model.predict(pl.DataFrame({"kind": ["p"]}), times=[1]).notes[-1]


def test_a_rare_case_is_suppressed_in_a_mean_and_in_its_complement():
    frame = pl.DataFrame({"case": [1, 1] + [0] * 50})
    for estimator in (sj.mean, sj.proportion):
        assert estimator(frame, "case").suppress(5).table["estimate"].count() == 0


@pytest.mark.parametrize(
    ("flags", "hint"),
    [("--strata sex", "--use-strata"), ("--to 1", "--use-to"), ("--clock duration", "--use-clock")],
)
def test_flags_point_to_their_namesakes(example_files, flags, hint):
    words = f"cox register.csv --entry entry --exit exit --event-at death --covariates birth {flags}"
    assert hint in cli(*words.split()).stderr
