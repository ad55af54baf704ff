"""Replay of a recorded torch computation, its backward pass included, on NumPy arrays.

A likelihood with its gradient is about a thousand operations, most on a few hundred numbers or
fewer. Torch spends 6 µs on each, and NumPy under 1 µs. ``torch.compile`` would need a C++ compiler,
and longer than a whole fit.
"""
