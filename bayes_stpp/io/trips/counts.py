"""Counts by pair of nodes and bin of time, from single trips or from rows that are counts."""

import numbers
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_stpp.data.bins import Bins
from bayes_stpp.data.context.trips import ARROW, Trips
from bayes_stpp.data.events import Events, Labels
from bayes_stpp.data.projection import DEGREES, convert
from bayes_stpp.data.window import Window
from bayes_stpp.errors import InputError, listing
from bayes_stpp.io.formats.raw_table import RawTable, as_text, is_blank
from bayes_stpp.io.parse import record
from bayes_stpp.io.parse.numbers import parse_numbers
from bayes_stpp.io.reader import EventReader
from bayes_stpp.io.trips import binning, nodes
from bayes_stpp.ops.arrays import Floats, Ints

_COUNT_NAMES = "count|counts|trips|tripcount|ntrips|numtrips"
_NOT_FOR_TRIPS = ("mark", "site", "magnitude", "sequence", "own_windows", "region")
#: Forecasts hold counts as 32-bit integers.
_MAX_TRIPS = 10**9


def read_counts(reader: EventReader) -> Events:
    """Build events with one row for each bin and pair that has trips."""
    options, rows = reader.options, reader.rows
    earlier: Trips | None = reader.like.context.get("pairs") if reader.like is not None else None
    _check_options(reader)
    rows.select(reader.settled["where"])
    times = reader.times()
    ends = {end: _nodes(reader, end) for end in nodes.END_WORDS}
    counts = _counts(reader)
    reader.drop_repeats()
    if not rows.kept.any():
        reader.kept()  # It names the reasons.
    used = np.sort(times.days[rows.kept])
    bins = binning.choose_bins(
        used, times.clock, options.bin, counts is not None, earlier.bins if earlier else None
    )
    start, end = binning.whole_bins(used, bins)
    edges = bins.edges(start, end)
    slot = bins.locate(edges, times.days)
    rows.drop((slot < 0) | (slot >= len(edges) - 1), "in a bin that the record covers only in part")
    weights = np.ones(len(slot), np.int64) if counts is None else counts
    window = _window(reader, bins, edges, slot, weights)
    rows.drop(~window.recorded(edges[np.clip(slot, 0, len(edges) - 1)]), "in an excluded stretch")
    kept = reader.kept()
    kept = kept[np.argsort(times.days[kept], kind="stable")]
    named = Labels.of(np.concatenate([column.to_numpy()[kept] for column in ends.values()]))
    keys, pair = np.unique(
        named.codes.reshape(2, -1).T @ [len(named.names), 1], return_inverse=True
    )
    cells, cell = np.unique(slot[kept] * len(keys) + pair, return_inverse=True)
    totals = np.bincount(cell, weights[kept]).astype(np.int64)
    if not totals.any():
        raise InputError(f"Every count in {reader.name} is zero.")
    labels = tuple(
        f"{named.names[key // len(named.names)]}{ARROW}{named.names[key % len(named.names)]}"
        for key in keys.tolist()
    )
    events = Events(
        edges[cells // len(keys)],
        window,
        times.clock,
        mark=Labels(labels, cells % len(keys)),
        count=totals,
    ).take(totals > 0)
    summed = counts is not None and len(kept) > len(cells)
    reader.notes.append(
        f"Trips are counted in bins of {bins.name}, for {len(keys):,} pairs of "
        f"{len(named.names):,} nodes. Cells with no row are zero"
        + (", and rows of one cell are added." if summed else ".")
    )
    trips = _trips(reader, events, bins, named.names, ends, kept, earlier)
    return replace(events, crs=trips.crs, context={"pairs": trips}, reading=reader.reading())


def _check_options(reader: EventReader) -> None:
    for name in _NOT_FOR_TRIPS:
        if getattr(reader.options, name):
            raise InputError(
                f"--{name.replace('_', '-')} does not apply to trips between nodes. To choose "
                "trips, use --where or --busiest."
            )
    busiest = reader.options.busiest
    if busiest is not None and not (isinstance(busiest, numbers.Integral) and busiest >= 1):
        raise InputError(f"--busiest takes a number of nodes from 1 up, not {busiest!r}.")


def _nodes(reader: EventReader, end: str) -> pd.Series:
    def guess(sheet: RawTable) -> list[str]:
        side, kind = f"({nodes.END_WORDS[end]})", f"({nodes.NODE_WORDS})"
        # Bare "start" and "end" are more often times than nodes.
        for pattern in (
            end,
            f"{side}{kind}?(id|code)",
            f"{side}{kind}(name)?",
            f"(?!start|end){side}",
        ):
            if len(found := nodes.matching(sheet, pattern)) == 1:
                return found
        raise InputError(
            f"Found no {end} column in {sheet.name}. Name one with --{end}. The columns are: "
            f"{listing(sheet.frame.columns)}."
        )

    given = getattr(reader.options, end)
    column = reader.columns(end, given and [given], guess)[0]
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    names = as_text(pd.Series(distinct)).str.normalize("NFC")
    if len(marked := names[names.str.contains(ARROW, regex=False)]):
        raise InputError(
            f"The node {marked.iloc[0]!r} has {ARROW!r} in its name, which separates the ends of a "
            f"pair. Rename it, or give --{end} a column of codes."
        )
    reader.rows.drop(np.asarray(is_blank(names))[codes], f"no {end}")
    return pd.Series(names.to_numpy(dtype=object)[codes], dtype=object)


def _counts(reader: EventReader) -> Ints | None:
    given = reader.options.count
    found = reader.columns(
        "count", given and [given], lambda sheet: nodes.matching(sheet, _COUNT_NAMES)[:1]
    )
    if not found:
        return None
    column = found[0]
    values = parse_numbers(column, reader.options.decimal, reader.rows.sheets[0].decimal)
    for bad, fault, remedy in (
        (~np.isfinite(values), "missing or not a number", "Write 0 if there were no trips"),
        (values < 0, "negative", "If it marks a time that was not recorded, use --exclude"),
        (values != np.rint(values), "fractional", "Give totals, and not averages or rates"),
        (values > _MAX_TRIPS, f"above {_MAX_TRIPS:,}", "Check --count"),
    ):
        if (rows := np.flatnonzero(bad & reader.rows.kept)).size:
            lines = [(s.name, line) for s in reader.rows.sheets for line in s.frame.index]
            name, line = lines[rows[0]]
            raise InputError(
                f"{len(rows):,} count(s) in {column.name} are {fault}, such as "
                f"{as_text(column.iloc[rows[:1]]).iloc[0]!r} on line {line} of {name}. A count is "
                f"a whole number from 0 up. {remedy}, or remove those rows."
            )
    return np.where(reader.rows.kept, values, 0).astype(np.int64)


def _window(reader: EventReader, bins: Bins, edges: Floats, slot: Ints, weights: Ints) -> Window:
    """Settle the span of the record and the stretches in it that were not recorded."""
    kept, clock = reader.rows.kept, bins.clock
    totals = np.bincount(slot[kept], weights[kept], len(edges) - 1).astype(float)
    asked = record.parse_spans(reader.options.exclude, clock)
    recorded = np.ones(len(totals), dtype=bool)
    for span in asked:
        recorded &= bins.clear_of(edges, span[None])
    if (merged := binning.merged_hours(edges, totals, bins) & recorded).any():
        recorded &= ~merged
        reader.notes.append(
            f"The clock went back during {record.describe(binning.spans_of(edges, merged), clock)}"
            ", and the times do not say which passing of that hour they are in, so both are "
            "excluded."
        )
    silent = binning.silences(edges, totals, bins, recorded)
    if reader.options.exclude_gaps:
        recorded &= bins.clear_of(edges, silent)
    elif len(silent := reader.in_window(silent, clock)):
        brief = clock.dated and not clock.timezone and (np.diff(silent) < 1.01 / 24).any()
        reader.warn(
            f"There are no trips from {record.describe(silent, clock)}, when there are usually "
            "many. If nothing was recorded then, use --exclude-gaps; otherwise it counts as "
            "watched and empty." + (" If the clock went forward, give --timezone." if brief else "")
        )
    if len(gaps := binning.spans_of(edges, ~recorded)):
        reader.notes.append(f"Excluded from the window: {record.describe(gaps, clock)}.")
    return replace(Window.of(*binning.widened(edges, totals, bins)), gaps=gaps)


def _trips(
    reader: EventReader,
    events: Events,
    bins: Bins,
    names: tuple[str, ...],
    ends: dict[str, pd.Series],
    kept: Ints,
    earlier: Trips | None,
) -> Trips:
    """Place the nodes: by ``--nodes``, or else as an earlier file did, or else by the trips."""
    options, wanted = reader.options, pd.Index(names, dtype=object)
    sources = [] if options.nodes is None else [nodes.read_nodes(reader, events, wanted)]
    if earlier is not None:
        names = Labels.of([*names, *earlier.nodes]).names
    # A later file inherits `space` from events that have no places of their own.
    placed = options.space is not False if earlier is None else not np.isnan(earlier.place).all()
    if earlier is not None and placed:
        sources.append((pd.DataFrame(earlier.place, list(earlier.nodes)).dropna(), earlier.crs))
    if placed and (own := nodes.own_places(reader, ends, kept)) is not None:
        sources.append(own)
    if options.space is False and earlier is None:
        sources = []
    place, crs = np.full((len(names), 2), np.nan), sources[0][1] if sources else DEGREES
    for frame, system in reversed(sources):
        row = frame.index.get_indexer(list(names))
        place[row >= 0] = convert(frame.to_numpy()[row[row >= 0]], system, crs)
    missing = np.isnan(place).any(axis=1)
    if missing.all() and options.space:
        raise InputError(f"Found no coordinates for the nodes of {reader.name}. Give --nodes.")
    if missing.any() and not missing.all():
        unplaced = listing(np.array(names)[missing], 10)
        reader.notes.append(f"{missing.sum():,} node(s) have no coordinates: {unplaced}.")
    busiest = options.busiest or (earlier.busiest if earlier else None)
    if options.busiest:
        reader.notes.append(f"A fit keeps the {busiest} nodes that are busiest in its window.")
    return Trips(bins, names, place, crs, busiest and int(busiest))
