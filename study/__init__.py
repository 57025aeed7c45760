"""Stored results, sweeps, plots and the report."""
