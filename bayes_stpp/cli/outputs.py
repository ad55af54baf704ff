"""The files that commands write."""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import bayes_stpp as stpp
from bayes_stpp.cli.printing import pipe, say, tell

if TYPE_CHECKING:
    import pandas as pd

    from bayes_stpp.data.events import Events
    from bayes_stpp.predict.result import Forecast


def put_table(frame: "pd.DataFrame", out: Path | None) -> None:
    """Write a table; with no file, print it aligned for a person or as CSV for a pipe."""
    from bayes_stpp.io.output import csv_text, write_table

    if out:
        write_table(frame, out)
        tell(f"Wrote {out}.")
    elif sys.stdout.isatty():
        say(frame.to_string(index=False, max_rows=60, float_format="{:.6g}".format))
    else:
        pipe(csv_text(frame))


@dataclass(frozen=True)
class Outputs:
    """The files that a forecast is written to."""

    table: Path | None
    draws: Path | None
    plot: Path | None
    levels: list[float]
    exceed: list[float]

    def __post_init__(self) -> None:
        from bayes_stpp.predict.result import check_levels

        check_levels(self.levels)

    def write(self, result: "Forecast", events: "Events | None") -> None:
        """Write each file that was asked for."""
        if self.table:
            result.save(self.table, self.levels, self.exceed)
        if self.draws:
            result.save_draws(self.draws)
        if self.plot:
            style = stpp.plots.style
            if result.cells.shapes is None:
                ax = stpp.plots.fan_chart(result, events, levels=self.levels, ax=style.new_axes())
            else:
                ax = stpp.plots.forecast_map(result, ax=style.new_axes(6.5, 6))
            style.save(ax, self.plot)
        for path in filter(None, (self.table, self.draws, self.plot)):
            tell(f"Wrote {path}.")
