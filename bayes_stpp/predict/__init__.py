"""Paths and count forecasts from a model and parameter draws."""
