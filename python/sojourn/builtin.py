"""The built-ins, which register as any other plugin does."""

import sojourn as sj
from sojourn.data.readers.columnar import Arrow, Parquet
from sojourn.data.readers.delimited import Delimited

_GRID = {"breaks": {"time": [0, 1, 4]}}


@sj.hookimpl
def sojourn_estimators() -> dict[str, sj.Estimator]:
    return {
        "mean": sj.Estimator(sj.mean, "frame", {"column": "y"}),
        "proportion": sj.Estimator(sj.proportion, "frame", {"column": "kind"}),
        "glm": sj.Estimator(sj.glm, "frame", {"formula": "case ~ x + kind", "family": "logistic"}),
        "rates": sj.Estimator(sj.rates, "spells", _GRID),
        "life_table": sj.Estimator(sj.life_table, "rates", {"times": [1, 2.5]}),
        "compare_rates": sj.Estimator(sj.compare_rates, "rates", {"group": "group", "levels": ["a", "b"]}),
    }


@sj.hookimpl
def sojourn_weighting_schemes() -> dict[str, type[sj.WeightingScheme]]:
    return {}


@sj.hookimpl
def sojourn_readers() -> dict[str, sj.Reader]:
    return {"csv": Delimited(), "parquet": Parquet(), "arrow": Arrow()}
