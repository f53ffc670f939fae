"""Plots, output files and the HTML report."""
