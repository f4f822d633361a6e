"""Plots, tables and HTML for plans, results and comparisons."""
