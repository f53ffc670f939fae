"""Weighting schemes. Each goes into any estimator as ``weights=``, and is refitted in every replicate."""

from sojourn.weights.cells import Archived, Classes, PostStratification
from sojourn.weights.cohorts import CaseCohort, NestedCaseControl, Recruitment
from sojourn.weights.diagnostics import Diagnostics, diagnose
from sojourn.weights.propensity import InversePropensity, Propensity

__all__ = [
    "Archived",
    "CaseCohort",
    "Classes",
    "Diagnostics",
    "InversePropensity",
    "NestedCaseControl",
    "PostStratification",
    "Propensity",
    "Recruitment",
    "diagnose",
]
