"""Held-out scores and backtests."""
