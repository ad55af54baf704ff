"""Fusion: the networks that turn a point's time, place and context into its kernel's weight."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.data.grid import Grid
from bayes_stpp.errors import InputError
from bayes_stpp.intensities.base import Params
from bayes_stpp.models.deep_mixture.context_networks import TEXT_UNITS, ImageNetwork, TextNetwork
from bayes_stpp.models.deep_mixture.convolution import lattice_sum
from bayes_stpp.models.deep_mixture.layers import Network
from bayes_stpp.models.deep_mixture.points import Noticed
from bayes_stpp.ops.arrays import Floats, Ints, tensor

#: The width of the layers that read a point's position, as in the paper.
_POSITION_UNITS = 32
#: One place has too few events to tell its patterns apart, so ``pattern_effect`` has a value at
#: every third place each way. Gaussians of this width join those values and keep their variance.
_DISTRICT, _DISTRICT_WIDTH = 3, 0.56
#: A notice gives its text's features, and its closeness and progress.
_NOTICE_FEATURES = TEXT_UNITS + 2
#: The most numbers in one layer when the network is run at every point: 160 MB.
_MAX_ACTIVATIONS = 20_000_000


class Weights(NamedTuple):
    """f(m, l) = Σ_r time[m, r] · place[l, r], plus ``listed`` at the points that are listed."""

    time: Tensor
    place: Tensor
    listed: Tensor


class Plan(NamedTuple):
    """The listed points of a stretch of time, in order, and the function that weighs them all."""

    time: Ints
    place: Ints
    weights: Callable[[Params], Weights]


@dataclass(frozen=True, eq=False)
class Inputs:
    """What the networks are given, and their sizes.

    Attributes
    ----------
    times
        The number of features of a time point.
    places
        Standardised coordinates and zone covariates, ``[points, features]``.
    """

    times: int
    places: Tensor
    image: ImageNetwork | None
    text: TextNetwork | None
    units: int
    layers: int
    activation: str


class Fusion(ABC):
    """Gives the weights. The parameters ``point_effect`` and ``pattern_effect`` are optional."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        self.networks: list[Network] = [n for n in (inputs.image, inputs.text) if n is not None]
        self._image_units = 0 if inputs.image is None else inputs.image.outputs

    def _network(self, name: str) -> Network:
        self.networks.append(Network(name, self.inputs.activation))
        return self.networks[-1]

    def _notices(self, params: Params, noticed: Noticed) -> Tensor:
        assert self.inputs.text is not None
        texts = self.inputs.text(params, torch.from_numpy(noticed.words))
        own = texts.index_select(0, torch.from_numpy(noticed.text))
        return torch.cat([own, torch.from_numpy(noticed.features)], dim=1)

    @abstractmethod
    def plan(self, times: Floats, noticed: Noticed | None) -> Plan:
        """Prepare for time points with these features, ``[times, features]``."""


class ProductFusion(Fusion):
    """f = mean_r exp(time_r(m) + place_r(l)) · exp(notice(m, l)), each term a network.

    The cost is that of the times plus the places, and not of their product. Each exp(place_r) is
    divided by its mean under ``shares``, so that doubt about places does not blur the total rate.
    """

    def __init__(self, inputs: Inputs, patterns: int, grid: Grid, shares: Tensor) -> None:
        super().__init__(inputs)
        self.patterns, self._shares = patterns, shares
        self._among_districts = grid.position(grid.centres) / _DISTRICT
        #: The columns and rows of ``pattern_effect``.
        self.districts = tuple(np.ceil(self._among_districts.max(axis=0)).astype(int) + 1)
        self._time = self._head("time_network", inputs.times, patterns) if inputs.times else None
        self._place = self._head(
            "place_network", inputs.places.shape[1] + self._image_units, patterns
        )
        self._notice = self._head("notice_network", _NOTICE_FEATURES, 1) if inputs.text else None

    def _head(self, name: str, inputs: int, outputs: int) -> Network:
        network = self._network(name)
        network.add_stack("hidden", inputs, self.inputs.units, self.inputs.layers)
        network.add_layer("output", self.inputs.units + inputs, outputs, last=True)
        return network

    @staticmethod
    def _run(network: Network, params: Params, inputs: Tensor) -> Tensor:
        layers = network.at(params)
        return layers.linear("output", torch.cat([layers.stack("hidden", inputs), inputs], dim=1))

    def _time_outputs(self, times: Floats) -> tuple[Callable[[Params], Tensor], Tensor]:
        """Prepare the time network at the distinct rows of features; also return each one's row."""
        # With cycles alone, every week repeats the first.
        _, first, row = np.unique(times.round(7), axis=0, return_index=True, return_inverse=True)
        features = tensor(times[first])

        def outputs(params: Params) -> Tensor:
            if self._time is None:
                return features.new_zeros(len(features), self.patterns)
            return self._run(self._time, params, features)

        return outputs, torch.from_numpy(row.ravel())

    def _place_outputs(self, params: Params) -> Tensor:
        features = self.inputs.places
        if self.inputs.image is not None:
            features = torch.cat([features, self.inputs.image(params)], dim=1)
        return self._run(self._place, params, features)

    def _district_effects(self, params: Params) -> Tensor | float:
        if "pattern_effect" not in params:
            return 0.0
        width = tensor(_DISTRICT_WIDTH)
        return lattice_sum(params["pattern_effect"], width, self._among_districts)

    def time_weights(self, times: Floats) -> Callable[[Params], Tensor]:
        """Prepare the factors ``[times, patterns]`` of time points with these features."""
        outputs, rows = self._time_outputs(times)
        return lambda params: (outputs(params).exp() / self.patterns).index_select(0, rows)

    def place_weights(self, params: Params) -> Tensor:
        """Return the factors of the places, ``[places, patterns]``."""
        value = self._place_outputs(params)
        if "point_effect" in params:
            value = value + params["point_effect"][:, None]
        place = (value + self._district_effects(params)).exp()
        return place / (self._shares @ place)

    def notice_effects(self, params: Params, noticed: Noticed) -> Tensor:
        """Return the log factor at each point that sees a notice."""
        assert self._notice is not None
        return self._run(self._notice, params, self._notices(params, noticed))[:, 0]

    def plan(self, times: Floats, noticed: Noticed | None) -> Plan:
        time_weights = self.time_weights(times)
        when, where = (
            (np.empty(0, np.int64),) * 2 if noticed is None else (noticed.time, noticed.place)
        )

        def weights(params: Params) -> Weights:
            time, place = time_weights(params), self.place_weights(params)
            if noticed is None or not len(when):
                return Weights(time, place, time.new_zeros(0))
            effect = self.notice_effects(params, noticed)
            return Weights(time, place, (time[when] * place[where]).sum(1) * effect.expm1())

        return Plan(when, where, weights)


class JointFusion(Fusion):
    """The paper's module: one network on the joined features of position, image and text."""

    def __init__(self, inputs: Inputs) -> None:
        super().__init__(inputs)
        self._fusion = network = self._network("fusion_network")
        network.add_stack("position", inputs.times + inputs.places.shape[1], _POSITION_UNITS, 2)
        # The last input of a notice says that there is one.
        joined = _POSITION_UNITS + self._image_units + (_NOTICE_FEATURES + 1) * bool(inputs.text)
        network.add_stack("hidden", joined, inputs.units, inputs.layers)
        network.add_layer("output", inputs.units, 1, last=True)

    def plan(self, times: Floats, noticed: Noticed | None) -> Plan:
        inputs, count = self.inputs, len(self.inputs.places)
        if len(times) * count * max(inputs.units, _POSITION_UNITS) > _MAX_ACTIVATIONS:
            raise InputError(
                f"The joint fusion would run its network at {len(times):,} times × {count:,} "
                "places, which is too many. Use a longer time_step, fewer points or "
                "fusion='product'."
            )
        when, where = np.divmod(np.arange(len(times) * count), count)
        positions = torch.cat([tensor(times)[when], inputs.places[where]], dim=1)
        split = [_POSITION_UNITS, self._image_units, (_NOTICE_FEATURES + 1) * bool(inputs.text)]

        def weights(params: Params) -> Weights:
            layers = self._fusion.at(params)
            # The first layer is applied to each input apart, since image and text seldom change.
            by_position, by_image, by_notice = layers.arrays["hidden 0"].split(split)
            hidden = layers.stack("position", positions) @ by_position
            fixed = layers.arrays["hidden 0 bias"]
            if inputs.image is not None:
                fixed = fixed + inputs.image(params) @ by_image
            if noticed is not None and len(noticed.time):
                own = self._notices(params, noticed) @ by_notice[:-1] + by_notice[-1]
                hidden = hidden.index_add(
                    0, torch.from_numpy(noticed.time * count + noticed.place), own
                )
            hidden = layers.activation(hidden.view(len(times), count, -1) + fixed)
            value = layers.linear("output", layers.stack("hidden", hidden, first=1))[..., 0]
            value = value + params["point_effect"] if "point_effect" in params else value
            return Weights(value[:, :0], value.T[:, :0], value.exp().ravel())

        return Plan(when, where, weights)
