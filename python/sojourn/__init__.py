"""Rates, life tables and their uncertainty from event histories that are incomplete or selected."""

from sojourn import registry, simulate
from sojourn._core import __version__
from sojourn.data.readers.base import Reader
from sojourn.data.spells import Spells
from sojourn.errors import DataError, FitError, SojournWarning
from sojourn.estimators.compare import Comparison, compare_rates
from sojourn.estimators.glm import glm
from sojourn.estimators.life_table import LifeTable, life_table
from sojourn.estimators.means import mean, proportion
from sojourn.estimators.rates import Rates, rates
from sojourn.estimators.regression import Regression
from sojourn.files import read, scan
from sojourn.hookspecs import Estimator, hookimpl
from sojourn.inference.design import Design
from sojourn.inference.resampling import Bootstrap, Jackknife, ReplicateWeights
from sojourn.inference.result import Result, estimate
from sojourn.inference.sample import Options
from sojourn.inference.scheme import Weighting, WeightingScheme
from sojourn.inference.statistic import Statistic

__all__ = [
    "Bootstrap",
    "Comparison",
    "DataError",
    "Design",
    "Estimator",
    "FitError",
    "Jackknife",
    "LifeTable",
    "Options",
    "Rates",
    "Reader",
    "Regression",
    "ReplicateWeights",
    "Result",
    "SojournWarning",
    "Spells",
    "Statistic",
    "Weighting",
    "WeightingScheme",
    "__version__",
    "compare_rates",
    "estimate",
    "glm",
    "hookimpl",
    "life_table",
    "mean",
    "proportion",
    "rates",
    "read",
    "registry",
    "scan",
    "simulate",
]
