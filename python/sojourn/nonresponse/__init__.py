"""Nonresponse: predict its bias, measure it against a register, adjust for it, and see how much is at
stake.
"""

from sojourn.nonresponse.adjustment import adjust
from sojourn.nonresponse.auditing import Audit, audit
from sojourn.nonresponse.theory import ExpectedBias, bounds, expected_bias
from sojourn.nonresponse.tipping import Sensitivity, sensitivity

__all__ = [
    "Audit",
    "ExpectedBias",
    "Sensitivity",
    "adjust",
    "audit",
    "bounds",
    "expected_bias",
    "sensitivity",
]
