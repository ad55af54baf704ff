"""The report: one HTML page that needs no network."""

import base64
import io
from collections.abc import Callable
from importlib import resources
from itertools import pairwise
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import shapely
from matplotlib import colormaps, colors
from matplotlib.axes import Axes

from bayes_stpp.data.events import Events
from bayes_stpp.evaluate.assessment import Assessment, assess
from bayes_stpp.infer import summary
from bayes_stpp.infer.fit import Fit
from bayes_stpp.io.describe import describe, rows_of
from bayes_stpp.io.output import PathLike, atomic, check_writable
from bayes_stpp.ops.arrays import Floats
from bayes_stpp.plots import style
from bayes_stpp.plots.checks import FIGURES, prior_posterior
from bayes_stpp.plots.forecasts import fan_chart
from bayes_stpp.predict.result import Forecast, quantiles

#: Cells that are not places are shown as bars, and only the busiest of them.
_MAX_BARS = 20
_MAP_SIZE = 600


def report(fit: Fit, events: Events | None = None, *, out: PathLike, **options: Any) -> Path:
    """Write a page with the forecast, how far to trust it, and the evidence.

    ``events`` that reach past the training window give an honest backtest. The options
    ``horizon``, ``start``, ``every``, ``by``, ``draws`` and ``seed`` are those of
    :func:`bayes_stpp.forecast`, and are chosen from the data if left out.
    """
    check_writable(out, (".html", ".htm"))
    page = render(assess(fit, events, **options))
    with atomic(out) as file:
        file.write(page.encode())
    return Path(out)


def render(found: Assessment) -> str:
    """Fill the template. Everything in it is escaped."""
    fit, forecast, test = found.fit, found.forecast, found.backtest
    totals = forecast.counts.sum(axis=(1, 2))
    low, high = quantiles(totals, [0.05, 0.95])
    table, priors = fit.summary(), fit.program.priors()
    scalars = [name for name in fit.samples if name in table.index and not fit.is_point]
    data = describe(fit.program.events)
    files = resources.files(__package__)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["number"] = lambda v: v if isinstance(v, str) else summary.number(v)
    return environment.from_string(files.joinpath("report.html").read_text("utf-8")).render(
        css=files.joinpath("report.css").read_text("utf-8"),
        script=files.joinpath("report.js").read_text("utf-8"),
        span=_span(forecast, forecast.edges[0], forecast.edges[-1]),
        expected=summary.number(round(totals.mean()) if totals.mean() > 10 else totals.mean()),
        low=f"{low:,}",
        high=f"{high:,}",
        trust=_trust(found),
        cautions=found.cautions,
        fan=_figure(lambda ax: fan_chart(forecast, found.events, ax=ax), 9, 3),
        cells=_cells(forecast),
        backtest=test
        and {
            "figure": _figure(lambda ax: fan_chart(test.forecast, ax=ax), 9, 3),
            "table": test.summary(),
            "held_out": found.held_out,
        },
        checks=[
            (
                check,
                [
                    _figure(lambda ax, f=f, c=check: f(c, ax=ax), 4.6, 3.3)
                    for f in FIGURES.get(name, ())
                ],
            )
            for name, check in found.diagnosis.items()
        ],
        heading=summary.heading(fit),
        parameters=table,
        priors=priors,
        posteriors={
            n: _figure(lambda ax, n=n: prior_posterior(fit, n, ax=ax), 3.1, 2.1) for n in scalars
        },
        data=rows_of(data),
        notes=dict.fromkeys([*fit.program.events.reading.notes, *summary.notes(fit)]),
    )


def _span(forecast: Forecast, start: float, end: float) -> str:
    """Write a span; whole days by their first and last, as people do."""
    clock = forecast.clock
    if not clock.dated or (clock.local(np.array([start, end])) % 1).any():
        return f"{clock.label(start)} to {clock.label(end)}"
    days = clock.stamps(np.array([start, clock.shift(end, -1.0)]))
    return " to ".join(dict.fromkeys(f"{day:%a} {day.day} {day:%b %Y}" for day in days))


def _trust(found: Assessment) -> dict[str, str]:
    """Say in plain words how far the forecast can be relied on."""
    checks, test = found.diagnosis, found.backtest
    failed, evidence = checks.failed, []
    if test is not None:
        coverage = test.metrics["coverage"]
        usual, rival = min((own.metrics["crps"], name) for name, own in test.rivals.items())
        gain = 1 - test.metrics["crps"] / usual if usual else 0.0
        when = "it had not seen" if found.held_out else "it was trained on, which flatters it"
        than = f"{abs(gain):.0%} {'more' if gain > 0 else 'less'} accurate than"
        than = than if abs(gain) >= 0.01 else "as accurate as"
        # On their own training data the rivals partly know the answer, so they are no yardstick.
        versus = f", and the model was {than} a {rival}, the better of two simple rivals"
        evidence.append(
            f"In {test.recorded.sum():,} trial forecasts of the total, on data {when}, the range "
            f"held {coverage:.0%} of the time (the aim is 90%){versus * found.held_out}."
        )
    else:
        evidence.append("No trial forecasts could be made on past data.")
    evidence.append(f"{len(checks) - len(failed)} of {len(checks)} checks passed.")
    grade, verdict = "good", "The range can be relied on."
    if {"convergence", "interval coverage"} & set(failed) or found.forecast.exhausted.any():
        grade, verdict = "poor", "Do not rely on this forecast yet."
    elif failed:
        grade, verdict = "fair", "Use with care: the model misses some features of the data."
    elif not found.fit.checked:
        grade, verdict = "fair", "Use with care: the fit's convergence was not checked."
    elif found.fit.is_point:
        grade, verdict = "fair", "Use with care: the range may be too narrow."
    elif test is None or not found.held_out or test.recorded.sum() < 10:
        grade, verdict = "fair", "Sound so far, but little tested on new data."
    elif abs(test.metrics["coverage"] - 0.9) > 0.1:
        grade, verdict = "fair", "Use with care: the range missed often in a short trial."
    return {"grade": grade, "verdict": verdict, "evidence": " ".join(evidence)}


def _figure(draw: Callable[..., Axes], width: float, height: float) -> str:
    buffer = io.BytesIO()
    figure = style.root_figure(draw(style.new_axes(width, height)))
    figure.savefig(buffer, format="png", dpi=140)
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def _cells(forecast: Forecast) -> dict[str, Any] | None:
    """Gather what the page's script needs: each cell's shape, and its numbers bin by bin."""
    cells, region = forecast.cells, forecast.domain.region
    if len(cells) < 2:
        return None
    counts = np.concatenate([forecast.counts.sum(axis=1, keepdims=True), forecast.counts], axis=1)
    mean, (low, high) = counts.mean(axis=0), quantiles(counts, [0.05, 0.95])
    shown, paths, size = np.argsort(-mean[0], kind="stable")[:_MAX_BARS], None, None
    if cells.shapes is not None and region is not None:
        west, south, east, north = region.shape.bounds
        scale = _MAP_SIZE / max(east - west, north - south)
        outline = region.shape.simplify(0.3 / scale)
        pieces = [region.projection.shape_to_km(s) & outline for s in cells.shapes()]
        shown = np.flatnonzero(shapely.area(np.array(pieces)) > 0)
        moved = shapely.transform(
            np.array(pieces)[shown], lambda xy: (xy - [west, north]) * [scale, -scale]
        )
        paths, size = (
            [_path(shape) for shape in moved],
            [(east - west) * scale, (north - south) * scale],
        )
    elif cells.points is not None and np.ptp(cells.points, axis=0).any():
        shown = np.argsort(mean[0], kind="stable")  # The busiest are drawn on top.
        paths, size = _dots(cells.points[shown])
    edges = forecast.edges
    spans = [(edges[0], edges[-1]), *pairwise(edges)]
    return {
        "labels": [
            f"Cell {name}" if isinstance(name, int) else name
            for name in map(cells.labels.__getitem__, shown)
        ],
        "paths": paths,
        "size": size,
        "of": len(cells),
        "times": [_span(forecast, *span) for span in spans],
        "mean": mean[:, shown].round(3).tolist(),
        "low": low[:, shown].tolist(),
        "high": high[:, shown].tolist(),
        "colours": [
            colors.to_hex(c) for c in colormaps[style.SEQUENTIAL](np.linspace(0.05, 1, 32))
        ],
    }


def _dots(points: Floats) -> tuple[list[str], list[float]]:
    """Return a circle for each place, and the map's size."""
    extent, radius = np.ptp(points, axis=0), float(np.clip(100 / len(points) ** 0.5, 4, 16))
    scale, corner = _MAP_SIZE / extent.max(), [points[:, 0].min(), points[:, 1].max()]
    centres = shapely.points((points - corner) * [scale, -scale] + radius + 2)
    circles = [_path(circle) for circle in shapely.buffer(centres, radius)]
    return circles, np.maximum(extent * scale + 2 * radius + 4, _MAP_SIZE / 4).tolist()


def _path(shape: shapely.Geometry) -> str:
    rings = shapely.get_rings(shapely.get_parts(shapely.get_parts(shape.simplify(0.3))))
    points = (shapely.get_coordinates(ring)[:-1] for ring in rings)
    return "".join("M" + "L".join(f"{x:.1f} {y:.1f}" for x, y in ring) + "Z" for ring in points)
