"""When excitation cannot be told from the background that it sits on."""

import numpy as np
import torch

from bayes_stpp.core.program import Program
from bayes_stpp.intensities.paths import Draws, count_draws, params_at

#: Offspring are slow if their mean delay is this share of the training window.
_SLOW = 0.25
#: Less growth than this in a generation is not worth a warning.
_NOTABLE = 0.1
_DRAWS = 40


def slow_offspring(program: Program, draws: Draws) -> list[str]:
    """Warn if excitation hardly fades within the window, so that it looks like a hot spot."""
    if program.domain.region is None:
        return []
    intensity, window, found = program.intensity, program.data.window, []
    with torch.no_grad():
        for draw in np.unique(np.linspace(0, count_draws(draws) - 1, _DRAWS).astype(int)):
            params = params_at(draws, draw)
            delay, growth = intensity.delay(params), intensity.growth(params)
            if delay is None or growth is None:
                return []
            found.append((float(delay.max()), float(growth)))
    delay_days, branching = np.median(found, axis=0)
    span, unit = float((window.end - window.start).max()), program.domain.clock.unit
    if delay_days < _SLOW * span or branching < _NOTABLE:
        return []
    return [
        f"Offspring come after about {delay_days:.3g} {unit}s, in a window of {span:.3g}. Such "
        "slow excitation cannot be told from hot spots that come and go, so do not read branching "
        "as cause. Fit a longer window, or put a prior on time_scale."
    ]
