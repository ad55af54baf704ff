"""The layers of a smooth background: their anchors, scales and priors."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from bayes_stpp.core.parameter import UNIT, Parameter
from bayes_stpp.core.priors import Prior
from bayes_stpp.data.domain import Observation
from bayes_stpp.data.region import distinct
from bayes_stpp.data.resolution import crowding
from bayes_stpp.intensities.background.growing import recurring_scales
from bayes_stpp.intensities.background.surface import Anchors
from bayes_stpp.ops.arrays import Bools, Floats

#: Neighbouring layers differ in scale by about this factor.
_SCALE_RATIO = 2.5
#: Places that crowd get at most this many finer layers.
_MOST_FINER = 4
#: A set of anchors smaller than this gets no layers of its own.
_MIN_ANCHORS = 20


def _members(data: Observation) -> dict[str, Bools]:
    """Mark the training events, those of the history, and all of them if they have marks."""
    time = data.table.time
    is_training = (time >= data.window.start.min()) & (time < data.window.end.max())
    sets = {"training": is_training, "history": ~is_training}
    if len(data.domain.marks) > 1:
        sets["same mark"] = np.ones(len(time), dtype=bool)
    return {name: rows for name, rows in sets.items() if rows.sum() >= _MIN_ANCHORS}


def anchor_sets(data: Observation) -> tuple[str, ...]:
    """Name the sets of anchors that are large enough to have layers."""
    return tuple(_members(data))


def folded_anchors(data: Observation, folds: Floats) -> tuple[Anchors, ...]:
    """Gather each set's places by fold."""
    table, anchors = data.table, []
    fold = np.searchsorted(folds, table.time, side="right") % len(folds)
    for name, rows in _members(data).items():
        by_mark = name == "same mark"
        cell = table.mark[rows] * by_mark * len(folds) + fold[rows]
        order = np.argsort(cell, kind="stable")
        anchors.append(Anchors(name, table.xy[rows][order], cell[order], by_mark))
    return tuple(anchors)


def layer_scales(data: Observation) -> Floats:
    """Span the scales from a tenth of the events' mean spacing to a tenth of the region.

    Where places recur or crowd more tightly than that, the finest is as sharp as they are.
    """
    resolution, width = data.domain.resolution, math.sqrt(data.domain.area)
    floor = resolution.space
    finest = max(floor, 0.1 * width / math.sqrt(max(len(data.table), 1)))
    if resolution.recurs:
        finest = floor
    elif len(data.table) >= _MIN_ANCHORS:
        places = distinct(data.table.xy)
        for _ in range(_MOST_FINER):
            if finest == floor or not crowding(places, finest):
                break
            finest = max(floor, finest / _SCALE_RATIO)
    steps = round(math.log(0.1 * width / finest) / math.log(_SCALE_RATIO))
    return finest * _SCALE_RATIO ** np.arange(max(steps, 0) + 1)


def layer_sets(design: Mapping[str, Any]) -> tuple[str, ...]:
    """Name the sets of anchors that a design has."""
    return tuple(design.get("sets") or (anchors.name for anchors in design["anchors"]))


def layer_parameters(design: Mapping[str, Any]) -> dict[str, Parameter]:
    """Declare the layers' weights."""
    if not (sets := layer_sets(design)):
        return {}
    layers = ["zones" if design["zone_covariates"] else "uniform"]
    layers += [f"{name} {scale:.3g} km" for name in sets for scale in design["scales"]]
    declared = {
        "surface": Parameter(
            Prior("Dirichlet", np.ones(len(layers))),
            np.full(len(layers), 1 / len(layers)),
            "weights of the surface's layers",
            dims={"layer": layers},
            support=UNIT,
            simplex=True,
            may_be_zero=True,
            headline=False,
        )
    }
    if len(scales := recurring_scales(design.get("sets", ()), design["scales"])):
        declared["surface_recurring"] = Parameter(
            Prior("Beta", 1, 1),
            0.5,
            "share of a fine layer that goes to places that have recurred",
            dims={"fine_layer": [f"{scale:.3g} km" for scale in scales]},
            support=UNIT,
            may_be_zero=True,
            headline=False,
            absent=0.0,
        )
    if record := design.get("record"):
        if record.sharpens and "training" in sets:
            declared["surface_sharpened"] = Parameter(
                Prior("Beta", 1, 1),
                0.5,
                "share of the coarsest layer whose kernels move towards their neighbours",
                support=UNIT,
                may_be_zero=True,
                headline=False,
                absent=0.0,
            )
        for name, memory, followed in (
            ("surface_recent", record.memory, "recent events"),
            ("surface_fading", record.fading, "the addresses of later events"),
        ):
            if memory:
                declared[name] = Parameter(
                    Prior("Beta", 1, 9),
                    0.1,
                    f"share of the surface that follows {followed}",
                    support=UNIT,
                    may_be_zero=True,
                    headline=False,
                    absent=0.0,
                )
    return declared
