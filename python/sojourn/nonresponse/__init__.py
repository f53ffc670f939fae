"""Nonresponse: predict its bias, measure it against a register, adjust for it, and see how much is at
stake.
"""

from sojourn.nonresponse.adjustment import adjust
from sojourn.nonresponse.auditing import Audit, audit
from sojourn.nonresponse.misclassified import misclassification
from sojourn.nonresponse.prevalences import Prevalence, prevalence
from sojourn.nonresponse.selection import compare_models, selection_model
from sojourn.nonresponse.shares import LatentShares
from sojourn.nonresponse.theory import ExpectedBias, bounds, expected_bias
from sojourn.nonresponse.tipping import Sensitivity, sensitivity

__all__ = [
    "Audit",
    "ExpectedBias",
    "LatentShares",
    "Prevalence",
    "Sensitivity",
    "adjust",
    "audit",
    "bounds",
    "compare_models",
    "expected_bias",
    "misclassification",
    "prevalence",
    "selection_model",
    "sensitivity",
]
