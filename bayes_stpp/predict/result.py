"""A count forecast, and its forms: a table, an array of draws, and files."""

import html
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_stpp.data.cells import Cells
from bayes_stpp.data.clock import Clock, DurationLike
from bayes_stpp.data.domain import Domain
from bayes_stpp.errors import InputError
from bayes_stpp.io.geojson import feature_collection, write_geojson
from bayes_stpp.io.output import atomic, netcdf_times, write_table
from bayes_stpp.ops.arrays import Bools, Floats, Ints
from bayes_stpp.predict.regrouping import Groups, larger_cells, longer_bins

_BLOCK_ENTRIES = 1 << 24


def check_levels(levels: Sequence[float]) -> None:
    """Refuse interval levels that are not percentages."""
    for level in levels:
        if not 1 <= level < 100:
            raise InputError(
                f"Levels are percentages from 1 to under 100, such as 90, not {level:g}."
            )


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """Posterior predictive counts, as :func:`forecast` returns them.

    Attributes
    ----------
    counts
        ``[draws, bins, cells]``. Each draw is one path, so sums over bins or cells are draws too.
        The integers have 32 bits, or 16 in a very large array whose counts all fit in them.
    edges
        The bins' edges, ``[bins + 1]``.
    cells
        The cells, with their ``labels``.
    domain
        The fit's clock and region.
    exhausted
        The draws that ran out of their event budget; their counts are lower bounds.
    observed
        What happened, ``[bins, cells]``, in a backtest.

    Examples
    --------
    >>> week = stpp.forecast(fit, horizon="7d", every="1d", by="grid:2x2")
    >>> list(week.regroup(by="total").to_frame(levels=[90]))
    ['start', 'end', 'cell', 'mean', 'median', 'lower_90', 'upper_90']
    """

    counts: np.ndarray
    edges: Floats
    cells: Cells
    domain: Domain
    exhausted: Bools
    observed: np.ndarray | None = None

    @property
    def clock(self) -> Clock:
        """The clock that ``edges`` are on."""
        return self.domain.clock

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the central interval that holds at least ``level`` percent of the draws.

        Parameters
        ----------
        level
            A percentage, such as 90.

        Returns
        -------
        tuple
            The lower and the upper ends, each ``[bins, cells]``.
        """
        check_levels([level])
        lower, upper = quantiles(self.counts, [0.5 - level / 200, 0.5 + level / 200])
        return lower, upper

    def probability_above(self, count: float) -> xr.DataArray:
        """Return the probability of more than ``count`` events, by bin and cell."""
        return (self.to_xarray()["count"] > count).mean("draw").rename("probability")

    def regroup(self, *, every: DurationLike | None = None, by: Groups | None = None) -> "Forecast":
        """Add up each draw in longer bins or larger cells, so that the intervals stay right.

        Parameters
        ----------
        every
            The new bins, such as ``"7d"`` or ``"1mo"``. Each must hold whole bins of the old.
        by
            ``"total"``; a mapping from every cell's label to its district; or
            ``"zones.geojson:property"``, where a cell goes to the zone that holds its middle.

        Returns
        -------
        Forecast
            The same paths, in the new bins and cells.
        """
        result = self
        if every is not None:
            kept = longer_bins(self.edges, self.clock, every)
            group = np.repeat(np.arange(len(kept) - 1), np.diff(kept))
            result = replace(result._summed(group, len(kept) - 1, -2), edges=self.edges[kept])
        if by is not None:
            used = self.counts.max(axis=(0, 1)) > 0
            if self.observed is not None:
                used |= self.observed.any(axis=0)
            cells, group = larger_cells(self.cells, self.domain, by, used)
            result = replace(result._summed(group, len(cells), -1), cells=cells)
        return result

    def _summed(self, group: Ints, groups: int, axis: int) -> "Forecast":
        def add(counts: np.ndarray) -> np.ndarray:
            parts = (counts.compress(group == own, axis) for own in range(groups))
            return np.stack([part.sum(axis, dtype=np.int32) for part in parts], axis)

        observed = None if self.observed is None else add(self.observed)
        return replace(self, counts=add(self.counts), observed=observed)

    def to_frame(
        self, levels: Sequence[float] = (50, 90), exceed: Sequence[float] = ()
    ) -> pd.DataFrame:
        """Tabulate by bin and cell, with a column ``p_above_N`` for each count in ``exceed``.

        Parameters
        ----------
        levels
            The central intervals, in percent.
        exceed
            Counts whose chance of being exceeded is wanted.

        Returns
        -------
        pandas.DataFrame
            ``start``, ``end``, ``cell``, ``mean``, ``median`` and the ends of each interval.
        """
        check_levels(levels)
        bins, cells = self.counts.shape[1:]
        stamps = self.clock.stamps(self.edges)
        columns = {"mean": self.counts.mean(axis=0), **quantile_columns(self.counts, levels)}
        columns |= {f"p_above_{count:g}": _share_above(self.counts, count) for count in exceed}
        if self.observed is not None:
            columns["observed"] = self.observed
        keys = {
            "start": stamps[:-1].repeat(cells),
            "end": stamps[1:].repeat(cells),
            "cell": np.tile(np.array(self.cells.labels), bins),
        }
        return pd.DataFrame(keys | {name: values.ravel() for name, values in columns.items()})

    def to_xarray(self) -> xr.Dataset:
        """Return the draws as ``count(draw, time, cell)``; ``time`` is each bin's local start."""
        stamps = netcdf_times(self.clock, self.edges)
        data = {
            "count": (("draw", "time", "cell"), self.counts),
            "exhausted": ("draw", self.exhausted),
        }
        if self.observed is not None:
            data["observed"] = (("time", "cell"), self.observed)
        coords = {
            "draw": np.arange(len(self.counts)),
            "time": stamps[:-1],
            "end": ("time", stamps[1:]),
            "cell": np.array(self.cells.labels),
        }
        zone = self.clock.timezone
        return xr.Dataset(data, coords, {"timezone": zone} if zone else {})

    def to_geojson(
        self, levels: Sequence[float] = (50, 90), exceed: Sequence[float] = ()
    ) -> dict[str, Any]:
        """Return the table's rows as features in longitude and latitude, for a GIS."""
        if self.cells.shapes is None or self.domain.region is None:
            raise InputError("GeoJSON needs a forecast by grid or by zones, such as grid:10x10.")
        frame = self.to_frame(levels, exceed)
        return feature_collection(frame, self.cells.shapes(), self.domain.region.projection)

    def save(
        self,
        path: str | os.PathLike[str],
        levels: Sequence[float] = (50, 90),
        exceed: Sequence[float] = (),
    ) -> None:
        """Write the table as CSV, Parquet, xlsx, JSON or GeoJSON, by the file's ending.

        Parameters
        ----------
        path
            The file.
        levels, exceed
            As for :meth:`to_frame`.
        """
        if str(path).lower().endswith(".geojson"):
            write_geojson(self.to_geojson(levels, exceed), path)
        else:
            write_table(self.to_frame(levels, exceed), path)

    def save_draws(self, path: str | os.PathLike[str]) -> None:
        """Write :meth:`to_xarray` as netCDF."""
        encoding = {"count": {"zlib": True, "complevel": 1}}
        with atomic(path) as file:
            file.write(self.to_xarray().to_netcdf(engine="h5netcdf", encoding=encoding))

    def __repr__(self) -> str:
        draws, bins, cells = self.counts.shape
        totals = self.counts.sum(axis=(1, 2))
        low, high = quantiles(totals, [0.05, 0.95])
        start, end = (self.clock.label(time) for time in self.edges[[0, -1]])
        return (
            f"Forecast from {start} to {end}: {totals.mean():,.1f} events expected, 90% interval "
            f"{low:,} to {high:,} ({bins:,} bins × {cells:,} cells, {draws:,} draws)"
        )

    def _repr_html_(self) -> str:
        return (
            f"<p>{html.escape(repr(self))}</p>{self.to_frame().to_html(max_rows=12, index=False)}"
        )


def quantile_columns(counts: np.ndarray, levels: Sequence[float]) -> dict[str, np.ndarray]:
    """Name the median and the ends of each central interval, over the first axis."""
    names = ["median", *(f"{end}_{level:g}" for level in levels for end in ("lower", "upper"))]
    shares = [0.5, *(0.5 + sign * level / 200 for level in levels for sign in (-1, 1))]
    return dict(zip(names, quantiles(counts, shares), strict=True))


def quantiles(counts: np.ndarray, shares: Sequence[float]) -> np.ndarray:
    """Return whole-number quantiles over the first axis."""
    columns = counts.reshape(len(counts), -1)
    found = [
        np.quantile(block, np.round(shares, 12), axis=0, method="inverted_cdf")
        for block in _blocks(columns)
    ]
    return np.concatenate(found, axis=-1).reshape(len(shares), *counts.shape[1:])


def _share_above(counts: np.ndarray, count: float) -> Floats:
    blocks = _blocks(counts.reshape(len(counts), -1))
    shares = np.concatenate([(block > count).mean(axis=0) for block in blocks])
    return shares.reshape(counts.shape[1:])


def _blocks(columns: np.ndarray) -> list[np.ndarray]:
    """Cut ``[draws, n]`` into views, so that no copy is made of a large array as a whole."""
    return np.array_split(columns, columns.size // _BLOCK_ENTRIES + 1, axis=1)
