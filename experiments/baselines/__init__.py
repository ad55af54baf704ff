"""Baselines that are not point processes, for the papers' experiments."""
