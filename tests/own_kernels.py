"""Kernels as a user would write them."""

import math

import numpy as np
import torch

import bayes_stpp as stpp


class Incubation(stpp.TimeKernel):
    """A gamma law, which peaks some time after the parent."""

    name = "incubation"

    def priors(self):
        return {"shape": "Gamma(12, 4)"}

    def density(self, lag, params):
        rate = params["shape"] / params["time_scale"]
        return torch.distributions.Gamma(params["shape"], rate, False).log_prob(lag).exp()

    def mass(self, lag, params):
        return torch.special.gammainc(params["shape"], lag * params["shape"] / params["time_scale"])

    def sample(self, params, rng):
        return rng.gamma(params["shape"], params["time_scale"] / params["shape"])


class Cusp(stpp.SpaceKernel):
    """The density exp(-distance / b) / 2πb², whose variance along an axis is 3b²."""

    name = "cusp"

    def density(self, distance, params):
        b = params["space_scale"] / math.sqrt(3)
        return torch.exp(-distance / b) / (2 * math.pi * b**2)

    def mass(self, distance, params):
        x = distance * math.sqrt(3) / params["space_scale"]
        return 1 - (1 + x) * torch.exp(-x)

    def sample(self, params, rng):
        return rng.gamma(2, params["space_scale"] / np.sqrt(3))
