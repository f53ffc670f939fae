"""The built-ins, which register as any other plugin does."""

import polars as pl

import sojourn as sj
from sojourn.data.readers.columnar import Arrow, Parquet
from sojourn.data.readers.delimited import Delimited
from sojourn.data.readers.excel import Excel
from sojourn.data.readers.labelled import Sas, Spss, Stata

_GRID: dict[str, object] = {"breaks": {"time": [0, 1, 4]}}
_TIMES: dict[str, object] = {"times": [1.5, 3]}
_THEORY = {"intensities": {"birth": 0.1}, "response": {"birth": 0.9}, "survivor_response": 0.8, "n": 100}
_MODELS = {"outcome_model": "x", "response_model": "kind"}
_PREVALENT = {
    "covariates": ["x"],
    "origin": "entry",
    "illness": "ill",
    "exit": "exit",
    "died": pl.col("died").is_not_null(),
    "recruitment": pl.min_horizontal(0.8, "exit"),
    "method": "pseudo_partial",
    "origins": sj.PiecewiseUniform([0, 0.3, 0.8]),
}
_CLOSED = {"start": 1}


@sj.hookimpl
def sojourn_estimators() -> dict[str, sj.Estimator]:
    return {
        "mean": sj.Estimator(sj.mean, "frame", {"column": "y"}),
        "proportion": sj.Estimator(sj.proportion, "frame", {"column": "kind"}),
        "glm": sj.Estimator(sj.glm, "frame", {"formula": "case ~ x + kind", "family": "logistic"}),
        "rates": sj.Estimator(sj.rates, "spells", _GRID),
        "nelson_aalen": sj.Estimator(sj.nelson_aalen, "spells", _TIMES),
        "kaplan_meier": sj.Estimator(sj.kaplan_meier, "spells", _TIMES),
        "aalen_johansen": sj.Estimator(sj.aalen_johansen, "spells", _TIMES),
        "log_rank": sj.Estimator(sj.log_rank, "spells", {"group": "kind", "rho": 1, "gamma": 0.5}),
        "incidence_cumulative": sj.Estimator(sj.incidence.cumulative, "either", _TIMES | _CLOSED),
        "incidence_cumulative_intensities": sj.Estimator(
            sj.incidence.cumulative_intensities, "either", _TIMES | _CLOSED
        ),
        "incidence_intensities": sj.Estimator(
            sj.incidence.intensities, "either", {"breaks": [1, 2, 4], **_CLOSED}
        ),
        "incidence_efficiency": sj.Estimator(
            sj.incidence.efficiency, "nothing", {"intensity": [0.1, 0.2], "mortality": [0.01, 0.02]}
        ),
        "nonresponse_expected_bias": sj.Estimator(sj.nonresponse.expected_bias, "nothing", _THEORY),
        "nonresponse_bounds": sj.Estimator(
            sj.nonresponse.bounds, "nothing", {"response": 0.9, "survivor_response": 0.8}
        ),
        "nonresponse_audit": sj.Estimator(
            sj.nonresponse.audit, "spells", {"responded": "responded", **_GRID}
        ),
        "nonresponse_adjust": sj.Estimator(
            sj.nonresponse.adjust,
            "spells",
            {"ratios": {"ill": 1.3, "dead": 0.8}, "method": "iterative", **_GRID},
        ),
        "nonresponse_sensitivity": sj.Estimator(
            sj.nonresponse.sensitivity, "spells", {"grid": {"ill": [1, 1.3]}, **_GRID}
        ),
        "nonresponse_prevalence": sj.Estimator(
            sj.nonresponse.prevalence, "frame", {"outcome": "item", "psi": 0.5, **_MODELS}
        ),
        "nonresponse_selection_model": sj.Estimator(
            sj.nonresponse.selection_model,
            "frame",
            {"outcome": "item", "domains": "kind", "interval": "logit", **_MODELS},
        ),
        "nonresponse_misclassification": sj.Estimator(
            sj.nonresponse.misclassification,
            "frame",
            {"outcome": "case", "sensitivity": 0.9, "specificity": 0.95, "interval": "logit"},
        ),
        "weights_diagnose": sj.Estimator(sj.weights.diagnose, "frame", {"weights": "weight"}),
        "cox": sj.Estimator(sj.cox, "spells", {"covariates": "x + kind", "strata": "case"}),
        "piecewise_exponential": sj.Estimator(
            sj.piecewise_exponential, "spells", {"covariates": "x + kind", "to": "ill", **_GRID}
        ),
        "prevalent_cohort": sj.Estimator(sj.prevalent_cohort, "frame", _PREVALENT),
        "life_table": sj.Estimator(sj.life_table, "rates", {"times": [1, 2.5]}),
        "compare_rates": sj.Estimator(sj.compare_rates, "rates", {"group": "group", "levels": ["a", "b"]}),
    }


@sj.hookimpl
def sojourn_weighting_schemes() -> dict[str, type[sj.WeightingScheme]]:
    return {
        "propensity": sj.weights.Propensity,
        "classes": sj.weights.Classes,
        "recruitment": sj.weights.Recruitment,
        "case_cohort": sj.weights.CaseCohort,
        "nested_case_control": sj.weights.NestedCaseControl,
        "archived": sj.weights.Archived,
        "inverse_propensity": sj.weights.InversePropensity,
        "post_stratification": sj.weights.PostStratification,
    }


@sj.hookimpl
def sojourn_readers() -> dict[str, sj.Reader]:
    return {
        "csv": Delimited(),
        "parquet": Parquet(),
        "arrow": Arrow(),
        "excel": Excel(),
        "stata": Stata(),
        "spss": Spss(),
        "sas": Sas(),
    }
