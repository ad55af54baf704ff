"""The files that commands write, checked before any work is done."""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import bayes_stpp as stpp
from bayes_stpp.cli.printing import say, tell

if TYPE_CHECKING:
    import pandas as pd

    from bayes_stpp.data.events import Events
    from bayes_stpp.predict.result import Forecast


def check_table(out: Path | None, inputs: list[Any]) -> None:
    """Refuse a table that cannot be written, or that would overwrite an input."""
    from bayes_stpp.io.output import TABLE_ENDINGS, check_writable

    if out:
        check_writable(out, TABLE_ENDINGS, inputs)


def put_table(frame: "pd.DataFrame", out: Path | None) -> None:
    """Write a table; with no file, print it aligned for a person or as CSV for a pipe."""
    from bayes_stpp.io.output import csv_text, write_table

    if out:
        write_table(frame, out)
        tell(f"Wrote {out}.")
    elif sys.stdout.isatty():
        say(frame.to_string(index=False, max_rows=60, float_format="{:.6g}".format))
    else:
        sys.stdout.write(csv_text(frame))


@dataclass(frozen=True)
class Outputs:
    """The files that a forecast is written to."""

    table: Path | None
    draws: Path | None
    plot: Path | None
    levels: list[float]
    exceed: list[float]

    def check(self, inputs: list[Any]) -> "Outputs":
        """Refuse outputs that cannot be written, or that would overwrite another file in use."""
        from bayes_stpp.io.output import TABLE_ENDINGS, check_writable
        from bayes_stpp.predict.result import check_levels

        check_levels(self.levels)
        formats = ((*TABLE_ENDINGS, ".geojson"), (), (".png", ".svg", ".pdf"))
        for path, endings in zip((self.table, self.draws, self.plot), formats, strict=True):
            if path:
                check_writable(path, endings, inputs)
                inputs = [*inputs, path]
        return self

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
