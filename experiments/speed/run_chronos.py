"""Chronos-2 on each view of a forecasting task."""

from typing import Any

import numpy as np
from measure import serve, timed

from experiments.forecasting.views import VIEWS, chronos, viewed, zero_shot


def views(series: str, days: int, out: str) -> dict[str, Any]:
    """Forecast the last days of ``[days, cells]`` counts from weekly origins; save the draws."""
    counts = np.load(series)
    chronos(counts[:8, :1].T, 1)  # This loads the weights.

    def forecast() -> dict[str, np.ndarray]:
        return {
            name: zero_shot(chronos, viewed(counts, step, by_cell), days // step, 7 // step)
            for name, (step, by_cell) in VIEWS.items()
        }

    seconds, draws = timed(forecast)
    np.savez(out, **draws)
    return {"seconds": seconds}


if __name__ == "__main__":
    serve(views)
