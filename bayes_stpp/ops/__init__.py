"""Numerics on bare arrays: neighbour pairs, recursions, and mass inside a polygon."""
