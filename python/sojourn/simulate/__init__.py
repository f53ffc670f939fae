"""Registers, surveys and cohorts with a known truth."""

from sojourn.simulate.cohorts import prevalent_cohort
from sojourn.simulate.registers import register
from sojourn.simulate.surveys import survey
from sojourn.simulate.sweden import swedish_intensities

__all__ = ["prevalent_cohort", "register", "survey", "swedish_intensities"]
