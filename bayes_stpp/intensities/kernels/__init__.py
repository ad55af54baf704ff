"""The densities of an offspring's delay and offset, as components of a model."""

from bayes_stpp.intensities.kernels.base import Kernel, Shape, SpaceKernel, TimeKernel
from bayes_stpp.intensities.kernels.mixtures import (
    Exponential,
    Gaussian,
    SpaceMixture,
    SpacePowerLaw,
    TimeMixture,
    TimePowerLaw,
)

__all__ = [
    "Exponential",
    "Gaussian",
    "Kernel",
    "Shape",
    "SpaceKernel",
    "SpaceMixture",
    "SpacePowerLaw",
    "TimeKernel",
    "TimeMixture",
    "TimePowerLaw",
]
