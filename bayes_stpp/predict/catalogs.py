"""Forecasts as whole simulated catalogues, in the form that pyCSEP tests."""

import os
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_stpp.data.clock import Clock, DurationLike, TimeLike
from bayes_stpp.data.domain import Domain
from bayes_stpp.data.events import Events
from bayes_stpp.data.projection import DEGREES, FLAT, convert, unwrap
from bayes_stpp.data.table import Table
from bayes_stpp.errors import InputError, check_seed
from bayes_stpp.io.cells import read_cells
from bayes_stpp.io.output import atomic, check_writable
from bayes_stpp.ops.arrays import Bools, Ints
from bayes_stpp.predict.counting import check_size, simulate_paths
from bayes_stpp.predict.forecast import PARAMETER_DRAWS, Future, warn_about
from bayes_stpp.predict.posterior import Posterior, spread_out

#: More events than this, at 48 bytes each and twice that as text, are refused.
_MAX_EVENTS = 50_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Catalogs:
    """Simulated earthquakes in ``[start, end)``, sorted by catalogue, which is their sequence.

    Attributes
    ----------
    events
        The events of all the catalogues, in model units.
    start, end, domain
        The span in days, and the fit's clock and region.
    exhausted
        The catalogues that ran out of their event budget, and so stop early.

    Examples
    --------
    >>> quakes = stpp.fit("etas", stpp.read_events("quakes.csv", magnitude="mag"))
    >>> large = stpp.catalogs(quakes, horizon="1d", min_magnitude=4, draws=100)
    >>> chance = (large.counts > 0).mean()
    """

    events: Table
    start: float
    end: float
    domain: Domain
    exhausted: Bools

    @property
    def counts(self) -> Ints:
        """The number of events in each catalogue."""
        return np.bincount(self.events.sequence, minlength=len(self.exhausted))

    def to_frame(self) -> pd.DataFrame:
        """Tabulate in pyCSEP's columns. An empty catalogue is a row with only its number.

        Times are UTC, and taken to be so already if the events have no time zone. The model has
        no depths, so they are 0.
        """
        events, region = self.events, self.domain.region
        assert region is not None
        place = unwrap(convert(region.projection.from_km(events.xy), region.crs, DEGREES), 0.0)
        frame = pd.DataFrame(
            {
                "lon": place[:, 0].round(6),
                "lat": place[:, 1].round(6),
                "mag": events.magnitude,
                "time_string": np.datetime_as_string(Clock().stamps(events.time).to_numpy(), "us"),
                "depth": 0.0,
                "catalog_id": events.sequence,
                "event_id": pd.array(np.arange(len(events)), "Int64"),
            }
        )
        empty = pd.DataFrame({"catalog_id": np.flatnonzero(self.counts == 0)})
        return pd.concat([frame, empty]).sort_values("catalog_id", kind="stable", ignore_index=True)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the CSV that ``csep.load_catalog_forecast`` reads."""
        check_writable(path, (".csv",))
        with atomic(path) as file:
            self.to_frame().to_csv(file, index=False, lineterminator="\n")

    def __repr__(self) -> str:
        label, counts = self.domain.clock.label, self.counts
        return (
            f"{len(counts):,} catalogues from {label(self.start)} to {label(self.end)}, of "
            f"{counts.mean():,.4g} events on average; {(counts == 0).sum():,} are empty"
        )


def catalogs(
    fit: Posterior,
    events: Events | None = None,
    *,
    horizon: DurationLike,
    start: TimeLike | None = None,
    min_magnitude: float | None = None,
    draws: int = 1000,
    seed: int = 0,
    max_events: int | None = None,
) -> Catalogs:
    """Simulate ``draws`` catalogues that continue the events, as :func:`forecast` does.

    Parameters
    ----------
    fit
        A fit of a model with magnitudes, to dated events with longitudes and latitudes.
    events, horizon, start, draws, seed, max_events
        As for :func:`forecast`.
    min_magnitude
        Smaller events are simulated, since they have aftershocks, but not kept.

    Returns
    -------
    Catalogs
        The events of each path.

    Examples
    --------
    >>> quakes = stpp.fit("etas", stpp.read_events("quakes.csv", magnitude="mag"))
    >>> stpp.catalogs(quakes, horizon="1d", min_magnitude=2, draws=100).save("catalogs.csv")
    """
    future = Future.of(fit, events, start, horizon)
    data = future.process.data
    domain, region = data.domain, data.domain.region
    for met, need in (
        (domain.magnitudes, "a model with magnitudes, such as etas"),
        (region is not None and region.crs not in FLAT, "events with longitudes and latitudes"),
        (domain.clock.dated, "events with dates"),
        (len(data.window) == 1, "one record, and not several sequences"),
    ):
        if not met:
            raise InputError(f"A catalogue forecast needs {need}. For counts, use forecast.")
    check_size(draws, 1, 1)
    cells, span = read_cells("total", data, min_magnitude), np.array([future.start, future.end])
    params, exhausted = spread_out(fit.draws, PARAMETER_DRAWS), np.zeros(draws, dtype=bool)
    kept, total = [], 0
    for _, found in simulate_paths(future.process, params, exhausted, check_seed(seed), max_events):
        kept.append(found[cells.slots(found, span)[1]])
        if (total := total + len(kept[-1])) > _MAX_EVENTS:
            raise InputError(
                f"The catalogues hold more than {_MAX_EVENTS:,} events. Use fewer draws, a "
                "shorter horizon or a higher --min-magnitude."
            )
    warn_about(fit, exhausted)
    # Neighbouring paths share parameters; shuffling makes any subset of catalogues a fair sample.
    order, table = np.random.default_rng(seed).permutation(draws), Table.join(kept)
    table = table.in_sequence(np.argsort(order)[table.sequence]).sorted()
    return Catalogs(table, future.start, future.end, domain, exhausted[order])
