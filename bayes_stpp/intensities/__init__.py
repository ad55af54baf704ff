"""Conditional intensities at given parameter values."""
