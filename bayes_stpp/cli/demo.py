"""``demo``: the main job on a simulated city."""

from pathlib import Path
from typing import Annotated

import bayes_stpp as stpp
from bayes_stpp.cli import arguments as args
from bayes_stpp.cli.data import read
from bayes_stpp.cli.printing import say, tell
from bayes_stpp.errors import InputError, listing

_FILES = "events.csv region.geojson fit.nc forecast.csv fan_chart.png map.png report.html".split()


def demo(
    out: Annotated[Path, args.option("DIR", "Where to write the files.")] = Path("demo"),
    seed: args.Seed = 0,
) -> None:
    """Simulate a city, fit it, and forecast its next two weeks."""
    import shapely

    from bayes_stpp.io.output import atomic, write_table
    from bayes_stpp.models.hawkes import city

    _claim(out)
    tell("Simulating a city. The first run also compiles the inner loops.")
    simulated = city.simulate_city(seed)
    write_table(city.as_export(simulated), out / "events.csv")
    with atomic(out / "region.geojson") as file:
        file.write(shapely.to_geojson(city.outline()).encode())

    events = read([out / "events.csv"], {"region": out / "region.geojson"})
    train, test = events.split(city.LAST_FORTNIGHT)
    fit = stpp.fit(stpp.Hawkes(), train, seed=seed)
    fit.save(out / "fit.nc")
    truth = listing(f"{name} {value:g}" for name, value in city.TRUTH.items())
    say(f"{fit.describe(warnings=False)}\nThe truth: {truth}.\n")

    daily = stpp.forecast(fit, horizon="14d", every="1d", seed=seed)
    daily.save(out / "forecast.csv")
    say(f"{daily!r}. There were {len(test):,}.")
    style = stpp.plots.style
    style.save(stpp.plots.fan_chart(daily, events, ax=style.new_axes()), out / "fan_chart.png")
    gridded = stpp.forecast(fit, horizon="14d", by="grid:500m", draws=400, seed=seed)
    style.save(stpp.plots.forecast_map(gridded, ax=style.new_axes(7, 5.5)), out / "map.png")
    page = stpp.report(fit, events, out=out / "report.html", draws=400, seed=seed)
    say(f"\nThe events, fit, forecast table and figures are in {out}. Open the report:\n{page}")


def _claim(out: Path) -> None:
    """Make the folder, refusing one in which the demo's common file names are the user's own."""
    marker = out / ".bayes-stpp-demo"
    taken = [name for name in _FILES if (out / name).exists()]
    if taken and not marker.exists():
        raise InputError(
            f"The demo would overwrite {listing(taken)} in {out}. Choose another --out."
        )
    try:
        out.mkdir(parents=True, exist_ok=True)
        marker.touch()
    except OSError as error:
        raise InputError(f"Cannot write in {out}: {error.strerror}.") from None
