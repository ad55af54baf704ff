"""``congestion``: from sensors' readings to a table of events."""

from pathlib import Path
from typing import Annotated

import typer

from bayes_stpp.cli import arguments as args
from bayes_stpp.cli.arguments import option
from bayes_stpp.cli.outputs import put_table
from bayes_stpp.cli.printing import tell


def congestion(
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE",
            help="A time and a column a sensor, or rows of time, site, speed or flow.",
        ),
    ],
    *,
    speed_below: Annotated[float | None, option("X", "Congested below this speed.")] = None,
    flow_above: Annotated[float | None, option("X", "Congested above this flow.")] = None,
    lanes: Annotated[
        Path | None, option("FILE", "A table of site and lanes, which makes the flow a lane's.")
    ] = None,
    lasting: Annotated[str | None, option("15min", "The least duration of an episode.")] = None,
    clearing: Annotated[str | None, option("15min", "Join episodes less than this apart.")] = None,
    missing: Annotated[float | None, option("X", "A value that stands for no reading.")] = None,
    time: Annotated[str | None, option("COL[,COL]", "The time column.")] = None,
    dayfirst: Annotated[
        bool | None, typer.Option("--dayfirst/--monthfirst", help="How to read 01/02/2020.")
    ] = None,
    out: args.Table = None,
) -> None:
    """Turn sensors' speeds or flows into events: the onsets of congestion."""
    from bayes_stpp.io.congestion import congestion_events

    frame = congestion_events(
        file,
        speed_below=speed_below,
        flow_above=flow_above,
        lanes=lanes,
        lasting=lasting,
        clearing=clearing,
        missing=missing,
        time=time,
        dayfirst=dayfirst,
    )
    tell(f"Found {len(frame):,} onsets at {frame['site'].nunique():,} sites.")
    put_table(frame, out)
