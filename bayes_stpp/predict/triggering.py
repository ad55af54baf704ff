"""Whether each event came from the background or was set off by an earlier one."""

import numpy as np
import pandas as pd
import torch

from bayes_stpp.data.events import Events
from bayes_stpp.distributions.process import continuous
from bayes_stpp.errors import InputError
from bayes_stpp.intensities.paths import count_draws, params_at
from bayes_stpp.predict.forecast import PARAMETER_DRAWS
from bayes_stpp.predict.posterior import Posterior, observe, spread_out


def triggering(fit: Posterior, events: Events | None = None) -> pd.DataFrame:
    """Tabulate the events in the window with their probabilities of each origin.

    ``background`` is the posterior mean of the background's share of the intensity at the event,
    and ``triggered`` is the rest. The level's slow part counts with the background; the rest of the
    level multiplies both, and drops out.

    Parameters
    ----------
    events
        By default the training events.
    """
    program, data = observe(fit.program, events)
    scored, model = data.scored, program.model
    shares = np.ones(len(scored))
    if not model.is_background:
        none = scored[:0]
        if program.domain.bins is not None or program.intensity.log_background(none, none) is None:
            raise InputError(
                f"{model!r} is not a background plus the effects of single events, so no event is "
                "one or the other. Fit an additive model, such as hawkes, etas or a "
                "linear tree-hawkes."
            )
        likelihood = continuous(program.on(data)).likelihood
        draws = spread_out(fit.draws, PARAMETER_DRAWS)
        each = (params_at(draws, index) for index in range(count_draws(draws)))
        with torch.no_grad():
            total = sum(likelihood.background_chances(params).numpy() for params in each)
        shares = np.minimum(total / count_draws(draws), 1.0)
    order = np.argsort(scored.time, kind="stable")
    frame = program.domain.decode(scored[order], data.window, data.sequences).to_frame()
    return frame.assign(background=shares[order], triggered=1 - shares[order])
