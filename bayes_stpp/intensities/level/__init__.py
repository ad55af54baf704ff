"""The level: what multiplies an intensity so that it follows a changing world."""

from bayes_stpp.intensities.level.blocks import Level

__all__ = ["Level"]
