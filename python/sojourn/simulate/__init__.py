"""Registers, surveys and cohorts with a known truth."""

from sojourn.simulate.registers import register
from sojourn.simulate.surveys import survey
from sojourn.simulate.sweden import swedish_intensities

__all__ = ["register", "survey", "swedish_intensities"]
