"""The report: one HTML page that needs no network."""

import base64
import io
import warnings
from collections.abc import Callable
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.axes import Axes

from bayes_stpp.data.events import Events
from bayes_stpp.errors import DataWarning
from bayes_stpp.evaluate.assessment import Assessment, assess
from bayes_stpp.evaluate.trust import concerns, verdict
from bayes_stpp.infer import summary
from bayes_stpp.infer.fit import Fit
from bayes_stpp.io.describe import describe, rows_of
from bayes_stpp.io.output import PathLike, atomic, check_writable
from bayes_stpp.plots import drivers, hawkes, style, webmap, wording
from bayes_stpp.plots.checks import FIGURES, prior_posterior
from bayes_stpp.plots.forecasts import fan_chart
from bayes_stpp.plots.places import places
from bayes_stpp.predict.result import quantiles


def report(
    fit: Fit,
    events: Events | None = None,
    *,
    out: PathLike,
    names: str | None = None,
    tiles: str | None = webmap.OPENSTREETMAP,
    tiles_credit: str | None = None,
    **options: Any,
) -> Path:
    """Write a page with the forecast, its places, what drives it and how far to trust it.

    Parameters
    ----------
    fit
        A fitted model.
    events
        By default the training events. Those that reach past them let the page test the fit on
        events that it has not seen.
    out
        The HTML file to write.
    names
        A column of the events' table, whose commonest value in each cell names that cell.
    tiles, tiles_credit
        The address of street tiles with ``{z}``, ``{x}`` and ``{y}``, and the attribution that
        its server asks for. Nothing is fetched until the reader clicks; ``None`` hides the switch.
    **options
        ``horizon``, ``start``, ``every``, ``by``, ``draws`` and ``seed``, as for :func:`forecast`.
        The horizon, bins and cells are chosen from the data if left out.

    Returns
    -------
    pathlib.Path
        The file, which opens offline.

    Examples
    --------
    >>> stpp.report(fit, events, out="report.html", horizon="2d").name
    'report.html'
    """
    check_writable(out, (".html", ".htm"))
    server = webmap.tile_server(tiles, tiles_credit)
    page = render(assess(fit, events, **options), names, server)
    with atomic(out) as file:
        file.write(page.encode(errors="replace"))
    return Path(out)


def render(found: Assessment, names: str | None = None, tiles: dict[str, Any] | None = None) -> str:
    """Fill the template. Everything in it is escaped."""
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["number"] = lambda v: v if isinstance(v, str) else summary.number(v)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment.from_string(_asset("report.html")).render(
        asset=_asset,
        leaflet=webmap.leaflet,
        **_headline(found),
        places=_places(found, names, tiles),
        drivers=_drivers(found),
        backtest=_backtest(found),
        checks=_checks(found),
        **_model_and_data(found.fit),
    )


def _asset(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text("utf-8")


def _headline(found: Assessment) -> dict[str, Any]:
    forecast, clock, usual = found.forecast, found.forecast.clock, found.usual
    totals = forecast.counts.sum(axis=(1, 2))
    low, high = quantiles(totals, [0.05, 0.95])
    grade, reason = verdict(found.fit, forecast, found.backtest, found.held_out, found.diagnosis)
    return {
        "span": wording.span(clock, forecast.edges[0], forecast.edges[-1]),
        "expected": summary.number(round(totals.mean()) if totals.mean() > 10 else totals.mean()),
        "things": "events" if forecast.domain.bins is None else "trips",
        "low": f"{low:,}",
        "high": f"{high:,}",
        "comparison": wording.comparison(found),
        "source": wording.source(found),
        "trust": {"grade": grade, "verdict": reason, "evidence": wording.evidence(found)},
        "concerns": concerns(found.diagnosis, forecast),
        "cautions": found.cautions,
        "usual_span": usual and wording.span(clock, usual.start, usual.end),
        "horizon": wording.length(clock, found.horizon),
        "step": clock.length(found.step),
        "fan": _figure(partial(fan_chart, forecast, found.events), 9, 3),
        "narrow_fan": _figure(partial(fan_chart, forecast, found.events), 6.4, 3.6),
    }


def _places(
    found: Assessment, names: str | None, tiles: dict[str, Any] | None
) -> dict[str, Any] | None:
    shown = places(found, names)
    drawing = shown and shown["map"]
    if drawing:
        drawing["tiles"] = None if drawing["flat"] else tiles
    if "map" in found.events.context and not (drawing and drawing["picture"]):
        warnings.warn(
            "The --map is not shown, since none of the report's cells is a place on it.",
            DataWarning,
            stacklevel=4,
        )
    return shown


def _drivers(found: Assessment) -> dict[str, Any] | None:
    if (parts := found.components) is None:
        return None
    figures = {
        drivers.TITLES[name]: _figure(partial(drivers.components, parts, name=name), 4.6, 2.9)
        for name in map(str, parts.data_vars)
    }
    for name in hawkes.densities(found.fit):
        draw = partial(hawkes.kernel, found.fit, name=name)
        figures[hawkes.TITLES[name]] = _figure(draw, 4.6, 2.9)
    return {"figures": figures, "now": wording.drivers(parts), "has_band": not found.fit.is_point}


def _backtest(found: Assessment) -> dict[str, Any] | None:
    if (test := found.backtest) is None:
        return None
    totals = test.forecast.regroup(every=found.horizon)
    return {
        "totals": _figure(partial(fan_chart, totals), 9, 2.6),
        "bins": _figure(partial(fan_chart, test.forecast), 9, 2.6),
        "table": test.summary(),
        "held_out": found.held_out,
        "rivalry": wording.rivalry(found),
    }


def _checks(found: Assessment) -> list[dict[str, Any]]:
    bearing = concerns(found.diagnosis, found.forecast)
    return [
        {
            "check": check,
            "status": "pass" if check.passed else "fail" if check in bearing else "note",
            "figures": [_figure(partial(draw, check), 4.6, 3.3) for draw in FIGURES.get(name, ())],
        }
        for name, check in found.diagnosis.items()
    ]


def _model_and_data(fit: Fit) -> dict[str, Any]:
    table = fit.summary()
    scalars = [name for name in fit.samples if name in table.index and not fit.is_point]
    return {
        "heading": summary.heading(fit),
        "parameters": table,
        "priors": fit.program.priors(),
        "posteriors": {n: _figure(partial(prior_posterior, fit, n), 3.1, 2.1) for n in scalars},
        "data": rows_of(describe(fit.program.events)),
        "notes": dict.fromkeys([*fit.program.events.reading.notes, *summary.notes(fit)]),
    }


def _figure(draw: Callable[..., Axes], width: float, height: float) -> str:
    buffer = io.BytesIO()
    figure = style.root_figure(draw(ax=style.new_axes(width, height)))
    figure.savefig(buffer, format="png", dpi=140)
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
