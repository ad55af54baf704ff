"""Intensities that a network computes from a state, which changes only at events."""
