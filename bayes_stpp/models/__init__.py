"""Priors and Pyro programs, one file a model."""
