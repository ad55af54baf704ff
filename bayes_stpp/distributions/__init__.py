"""Pyro distributions: the point-process likelihood, and priors that Pyro lacks."""
