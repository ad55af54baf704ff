"""Small data sets and independent numerics that many tests share."""

import os

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import stats

import bayes_stpp as stpp

#: The chance that one statistical assertion fails though the code is right.
FALSE_ALARM = 1e-4
#: The same, as a two-sided normal quantile.
Z = stats.norm.isf(FALSE_ALARM / 2)

#: A concave region with a slanted edge and a hole, in km.
REGION = shapely.Polygon(
    [(0, 0), (6, 0), (6, 2), (3.5, 2.5), (3, 5), (0, 5)], [[(1, 1), (2, 1), (2, 2), (1, 2)]]
)
START = pd.Timestamp("2021-03-01")

needs_signals = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


def random_frame(count=60, days=20, space=False, marks=0, sequences=0, dated=False, seed=0):
    """Events in loose pairs, so that excitation matters."""
    rng = np.random.default_rng(seed)
    time = rng.uniform(0, days - 1, count // 2).repeat(2) + rng.uniform(0, 1, count)
    frame = pd.DataFrame({"time": as_dates(time) if dated else time})
    if space:
        xy = rng.uniform(0, 6, (4 * count, 2)).repeat(2, axis=0) + rng.normal(
            0, 0.2, (8 * count, 2)
        )
        frame[["x", "y"]] = xy[shapely.contains_xy(REGION, *xy.T)][:count]
    if marks:
        frame["mark"] = np.array(list("abcdefgh"))[rng.permutation(count) % marks]
    if sequences:
        frame["sequence"] = np.arange(count) // 2 % sequences
    return frame


def as_dates(days):
    return (START + pd.to_timedelta(days, unit="D")).floor("us")


def gauss_nodes(edges, order):
    """Gauss-Legendre nodes and weights on each interval between edges."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()


def area_nodes(shape, side):
    """Points and weights that integrate over a polygon: 2 × 2 Gauss nodes on each square that
    lies wholly inside, and the centroids of a finer grid's pieces along the edge."""
    west, south, east, north = shape.bounds
    x, y = (
        a.ravel() for a in np.meshgrid(np.arange(west, east, side), np.arange(south, north, side))
    )
    boxes = shapely.box(x, y, x + side, y + side)
    whole = shapely.covers(shape, boxes)
    cut = ~whole & shapely.intersects(shape, boxes)
    inner, fine = gauss_nodes(np.array([0, side]), 2)[0], np.arange(4) * side / 4
    points = [np.column_stack([x[whole] + dx, y[whole] + dy]) for dx in inner for dy in inner]
    corners = np.array([(x[cut] + dx, y[cut] + dy) for dx in fine for dy in fine])
    low = corners[:, 0].ravel(), corners[:, 1].ravel()
    pieces = shapely.intersection(shape, shapely.box(*low, low[0] + side / 4, low[1] + side / 4))
    pieces = pieces[shapely.area(pieces) > 0]
    points.append(shapely.get_coordinates(shapely.centroid(pieces)))
    return np.concatenate(points), np.append(
        np.full(4 * whole.sum(), side**2 / 4), shapely.area(pieces)
    )


def fit_at(program, params, draws=1):
    """A fit whose draws are all these values; parameters left out take their starting values."""
    fixed = {name: p.value for name, p in program.parameters.items() if p.fixed}
    values = fixed | program.starts()[0] | params
    shapes = {name: (1, draws, *p.shape) for name, p in program.parameters.items()}
    samples = {
        name: np.broadcast_to(np.asarray(values[name], float), shapes[name]) for name in shapes
    }
    return stpp.Fit(program, "svi", 0, {name: array.copy() for name, array in samples.items()})


def assert_is_forecast_mean(fit, draws, events=None, **request):
    """Compare by cell, and in each bin's total. Both sides may have the noise of so many paths."""
    expected = stpp.expected_counts(fit, events, draws=draws, seed=1, **request).mean("draw").values
    counts = stpp.forecast(fit, events, draws=draws, seed=2, **request).counts
    expected = np.column_stack([expected, expected.sum(axis=1)])
    counts = np.concatenate([counts, counts.sum(axis=2, keepdims=True)], axis=2)
    error = np.sqrt(2 * np.maximum(counts.var(axis=0), expected) / draws)
    limit = stats.norm.isf(FALSE_ALARM / 2 / expected.size)
    assert (np.abs(counts.mean(axis=0) - expected) <= limit * error + 1e-12).all()
    assert expected[:, -1].min() * draws > 100
