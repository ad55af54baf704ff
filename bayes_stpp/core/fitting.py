"""How a model is fitted."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any


@dataclass(frozen=True)
class Fitting:
    """The inference methods that apply to a model, and their default settings.

    Attributes
    ----------
    default
        The method that is used unless the user names another.
    options
        Defaults for the options of :func:`bayes_stpp.fit`, such as ``{"batch_size": 2000}``.
    own_methods
        The methods that the model's family implements itself, by name.
    dequantise
        Whether rounded times are spread over their ticks, in fitting, scoring and forecasting.
        A model needs it if its rate can fall at an event and recover before the next tick.
    many_modes
        Whether the posterior has so many modes that a short chain cannot mix. SVI then warns of a
        failed check at once, and does not try one.
    """

    default: str = "svi"
    methods: tuple[str, ...] = ("map", "svi", "nuts")
    options: Mapping[str, Any] = field(default_factory=dict)
    own_methods: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    dequantise: bool = False
    many_modes: bool = False

    def with_options(self, **options: Any) -> "Fitting":
        """Return the record with these defaults too."""
        return replace(self, options={**self.options, **options})
