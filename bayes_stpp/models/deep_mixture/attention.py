"""What a fitted deep mixture attends to, in its map and in its notices."""

from typing import NamedTuple, cast

import numpy as np
import pandas as pd
import torch

from bayes_stpp.core.model import Design
from bayes_stpp.data.context.maps import patch_places
from bayes_stpp.data.context.notices import UNKNOWN, number_words
from bayes_stpp.errors import InputError
from bayes_stpp.intensities.base import Params
from bayes_stpp.intensities.modulated.intensity import ModulatedIntensity
from bayes_stpp.intensities.paths import count_draws, params_at
from bayes_stpp.models.deep_mixture.context_networks import PIXELS
from bayes_stpp.models.deep_mixture.fusion import Inputs
from bayes_stpp.models.deep_mixture.intensity import MixtureIntensity
from bayes_stpp.models.deep_mixture.modulated.modulation import MixtureModulation
from bayes_stpp.ops.arrays import Floats
from bayes_stpp.predict.posterior import Posterior, spread_out

#: Attention is averaged over this many draws.
_DRAWS = 100


class MapAttention(NamedTuple):
    """Attention over each point's patch; the patches' ``side`` and the ``places`` are in km.

    Attributes
    ----------
    weights
        The posterior mean, as a multiple of even attention, ``[points, pixels, pixels]``.
    places
        The middle of each pixel, ``[points, pixels, pixels, 2]``.
    """

    weights: Floats
    places: Floats
    side: float


def _parts(fit: Posterior, kind: str, option: str) -> tuple[Inputs, Design, list[Params]]:
    mixture, design = fit.program.intensity, fit.program.design
    if "background" in design:
        mixture, design = getattr(mixture, "background", mixture), design["background"]
    if not isinstance(mixture, MixtureIntensity | ModulatedIntensity) or not design.get(kind):
        raise InputError(f"This needs a deep-mixture that was fitted with {option}.")
    if isinstance(mixture, MixtureIntensity):
        inputs = mixture.fusion.inputs
    else:
        inputs = cast(MixtureModulation, mixture.modulation).networks.inputs
    draws = spread_out(fit.draws, _DRAWS)
    return inputs, design, [params_at(draws, i) for i in range(count_draws(draws))]


def map_attention(fit: Posterior) -> MapAttention:
    """Find where in each patch of the map the image network looks.

    Parameters
    ----------
    fit
        A fit of :class:`DeepMixture` to events that were read with a ``map``.

    Returns
    -------
    bayes_stpp.models.deep_mixture.attention.MapAttention
        ``weights[points, pixels, pixels]``, as a multiple of even attention; the pixels'
        ``places``; and the patches' ``side``, in km.

    Examples
    --------
    >>> pickups = stpp.read_events("pickups.csv", map="map.png", notices="notices.csv")
    >>> weights, places, side = stpp.map_attention(stpp.fit("deep-mixture", pickups))
    """
    inputs, design, draws = _parts(fit, "image", "--map")
    network, image = inputs.image, design["image"]
    assert network is not None
    with torch.no_grad():
        weights = np.mean([network.attention(params).numpy() for params in draws], axis=0)
    places = patch_places(design["grid"].centres, image["side"], PIXELS)
    return MapAttention(weights * PIXELS**2, places, image["side"])


def word_attention(fit: Posterior) -> pd.DataFrame:
    """Rank the vocabulary by the attention that each word gets in the training notices.

    Parameters
    ----------
    fit
        A fit of :class:`DeepMixture` to events that were read with ``notices``.

    Returns
    -------
    pandas.DataFrame
        ``attention``, ``lower`` and ``upper`` are the posterior mean and 90% interval of a word's
        weight, as a multiple of an even share of its notice. ``notices`` counts its uses.

    Examples
    --------
    >>> pickups = stpp.read_events("pickups.csv", map="map.png", notices="notices.csv")
    >>> words = stpp.word_attention(stpp.fit("deep-mixture", pickups))
    """
    inputs, design, draws = _parts(fit, "text", "--notices")
    network, text = inputs.text, design["text"]
    vocabulary = text["vocabulary"]
    assert network is not None
    words = number_words(text["notices"].texts, vocabulary, text["words"])
    lengths, size = (words >= UNKNOWN).sum(axis=1, keepdims=True), len(vocabulary) + UNKNOWN + 1
    with torch.no_grad():
        shares = [network.attention(p, torch.from_numpy(words)).numpy() * lengths for p in draws]
    uses = np.bincount(words.ravel(), minlength=size)[UNKNOWN + 1 :]
    means = np.array([np.bincount(words.ravel(), s.ravel(), size)[UNKNOWN + 1 :] for s in shares])
    means = means / uses
    lower, upper = np.quantile(means, [0.05, 0.95], axis=0)
    columns = {"attention": means.mean(axis=0), "lower": lower, "upper": upper, "notices": uses}
    frame = pd.DataFrame(columns, pd.Index(vocabulary, name="word"))
    return frame.sort_values("attention", ascending=False, kind="stable")
