"""Spells, clocks, dates, validation and the built-in readers."""
