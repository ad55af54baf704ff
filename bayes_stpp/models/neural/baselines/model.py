"""What the neural baselines share: no background in time, and a fixed surface in space."""

from abc import abstractmethod
from typing import Literal, NotRequired, TypedDict

from pydantic import Field
from torch import Tensor

from bayes_stpp.core.parameter import Parameter
from bayes_stpp.data.domain import Domain, Observation
from bayes_stpp.errors import InputError
from bayes_stpp.models.neural.baselines.placed import Placed
from bayes_stpp.models.neural.intensity import NetworkIntensity
from bayes_stpp.models.neural.model import Sequential
from bayes_stpp.models.neural.network import Lags
from bayes_stpp.models.poisson.model import Poisson, SeparableDesign
from bayes_stpp.ops.arrays import tensor


class BaselineDesign(TypedDict):
    """What the model works out from its training events."""

    background: SeparableDesign
    lags: Lags
    #: For SAHP alone. A fit file that lacks it has the position's encoding.
    positioned: NotRequired[bool]


class Baseline(Sequential):
    """A network of times and marks. Any places are drawn independently of the history."""

    background: Literal["smooth", "uniform"] = Field(
        "smooth", description="The density of places, if events have them: learned, or uniform."
    )
    width: int = Field(32, ge=1, description="Units in the hidden state.")

    @abstractmethod
    def weights(self, domain: Domain) -> dict[str, Parameter]:
        """Declare the network's parameters."""

    @abstractmethod
    def network(self, lags: Lags, scale: Tensor) -> Placed:
        """Build the network, given the usual rate of each mark."""

    @property
    def _base(self) -> Poisson:
        return Poisson(background=self.background, seasonality=(), drift=False)

    def design(self, data: Observation) -> BaselineDesign:
        if "time_covariates" in data.domain.context:
            raise InputError(
                f"{self.name} takes no covariates in time. Leave them out, or use attention."
            )
        return {"background": self._base.design(data), "lags": Lags.of(data)}

    def parameters(self, design: BaselineDesign, domain: Domain) -> dict[str, Parameter]:
        declared = self._base.parameters(design["background"], domain)
        del declared["rate"]
        return declared | self.weights(domain)

    def intensity(self, design: BaselineDesign, domain: Domain) -> NetworkIntensity:
        network = self.network(design["lags"], tensor(design["background"]["rates"]))
        network.surface = self._base.separable(design["background"], domain).surface
        return NetworkIntensity(network, None, self.quadrature)
