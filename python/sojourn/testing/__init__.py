"""Conformance checks for plugins. Each raises AssertionError, saying which promise is broken."""

from sojourn.testing.data import example_frame, example_spells
from sojourn.testing.estimators import check_estimator

__all__ = ["check_estimator", "example_frame", "example_spells"]
