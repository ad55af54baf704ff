"""Rank Portland's cells of 250 feet for car thefts, beside maps of past counts.

python -m experiments.forecasting.portland [--quick]
"""

import time

import numpy as np
import pandas as pd
from scipy import ndimage

import bayes_stpp as stpp
from bayes_stpp.evaluate.capture import Capture
from bayes_stpp.intensities.expected.cover import Cover
from bayes_stpp.io.cells import read_cells
from experiments.common.study import Study, data, main

COLUMNS, ROWS = 393, 333
#: Three quarters of a square mile, which is the most that NIJ's challenge allowed.
TOP = 331
FIRST, DAYS, ORIGINS = "2016-03-01", 91, 5
#: The standard deviations of the smoothed maps, in cells.
WIDTHS = (0.5, 1, 2)


def ranking(study: Study) -> None:
    """Fit once, and count the next quarter's thefts in the top cells from each origin."""
    folder = data("portland")
    events = stpp.read_events(
        folder / "car_thefts.csv", region=folder / "city.geojson", crs="EPSG:2913"
    )
    train = events.between(study.size(None, "2015-12-01"), FIRST)
    fit = stpp.fit(stpp.Hawkes(), train, seed=study.seed, progress=False)
    columns, rows = study.size((COLUMNS, ROWS), (40, 33))
    record = fit.program.domain.encode(events)
    cells = read_cells(f"grid:{columns}x{rows}", record)
    starts = pd.date_range(FIRST, periods=study.size(ORIGINS, 1) + 1, freq=f"{DAYS}D")
    edges = np.array([events.clock.time(start) for start in starts])
    counts = cells.count(record.table, np.append(-np.inf, edges))
    past, observed = counts.cumsum(axis=0)[:-1].astype(float), counts[1:]

    ranks, seconds = np.zeros(observed.shape), []
    for origin, start in enumerate(starts[:-1]):
        began = time.process_time()
        table = stpp.hotspots(
            fit, events, start=start, horizon=f"{DAYS}d", by=cells, top=TOP, seed=study.seed
        )
        seconds.append(time.process_time() - began)
        ranks[origin, table["cell"]] = table["mean"]
    rankings = {"hawkes": ranks, "past counts": past}
    for width in WIDTHS:
        smoothed = ndimage.gaussian_filter(past.reshape(-1, rows, columns), (0, width, width))
        rankings[f"smoothed counts, sd {width} cell(s)"] = smoothed.reshape(past.shape)

    capture = Capture(Cover(cells, record.domain, 1).areas, TOP, is_grid=True)
    figures = pd.DataFrame(
        {name: capture.scores(own, observed) for name, own in rankings.items()}
    ).T
    figures.insert(0, "caught", figures["hit_rate"] * observed.sum())
    caption = f"Of {observed.sum():,} thefts, those in the top {TOP} of {len(cells):,} cells."
    study.table("portland", caption, figures.rename_axis("ranking"))
    study.say(f"One ranking took {min(seconds):.1f} to {max(seconds):.1f} s of CPU.")


if __name__ == "__main__":
    main("portland", __doc__, {"ranking": ranking})
