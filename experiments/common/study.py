"""What the papers' experiments share: their options, their data, and where their results go."""

import argparse
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from bayes_stpp.io.output import atomic
from bayes_stpp.workers.pool import Workers

T = TypeVar("T")


def data(*parts: str) -> Path:
    """Return the path of a file or folder of real data."""
    if not os.environ.get("BAYES_STPP_DATA"):
        sys.exit("Set BAYES_STPP_DATA to the folder of real data; see docs/results.md.")
    path = Path(os.environ["BAYES_STPP_DATA"], *parts).absolute()
    if not path.exists():
        sys.exit(f"{path} is missing; docs/results.md says who publishes it.")
    return path


def markdown(frame: pd.DataFrame, digits: int = 3) -> str:
    """Write a table, with its index as the first column or columns."""

    def cell(value: Any) -> str:
        if isinstance(value, float):
            return "" if pd.isna(value) else f"{value:.{digits}f}".replace("-", "−")
        return str(value)

    flat = frame.reset_index().astype(object)
    rows = [list(map(str, flat.columns)), ["---"] * flat.shape[1]]
    rows += [[cell(value) for value in row] for row in flat.itertuples(index=False)]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


@dataclass
class Study:
    """One run of an experiment. Each of its parts writes ``PART.md`` in the folder ``out``.

    Attributes
    ----------
    quick
        Whether to use so little data and so few steps that the run only shows that it works.
    """

    out: Path
    quick: bool = False
    seed: int = 0
    jobs: int = 1
    _text: list[str] = field(default_factory=list)

    def size(self, full: T, quick: T) -> T:
        """Choose a setting by the mode."""
        return quick if self.quick else full

    def each(self, work: Callable[..., T], tasks: Iterable[tuple[Any, ...]]) -> list[T]:
        """Call a function with each tuple of arguments, on ``jobs`` processes."""
        with Workers(self.jobs) as workers:
            return list(workers.map(work, tasks))

    def say(self, text: str) -> None:
        """Print a paragraph, and keep it for the part's page."""
        print(text, end="\n\n", flush=True)
        self._text.append(text)

    def table(self, name: str, caption: str, frame: pd.DataFrame, digits: int = 3) -> None:
        """Print a table, and write it as ``name.csv``."""
        with atomic(self.out / f"{name}.csv") as file:
            frame.to_csv(file)
        self.say(f"{caption}\n\n{markdown(frame, digits)}")

    def figure(self, name: str, axes: Any) -> None:
        """Write the figure that holds some axes as ``name.png``."""
        from bayes_stpp.plots import style

        style.save(axes, self.out / f"{name}.png")

    def claim(self, text: str, held: bool | None, evidence: str) -> None:
        """Record whether a claim held, or ``None`` if noise hides that, and the figures for it."""
        verdict = "Too close to tell" if held is None else "Held" if held else "Failed"
        self.say(f"- {verdict}: {text} ({evidence}).")


def main(
    name: str,
    doc: str,
    parts: Mapping[str, Callable[[Study], None]],
    arguments: list[str] | None = None,
) -> None:
    """Run the parts of a paper's experiment that the command line names, or all of them."""
    parser = argparse.ArgumentParser(description=doc.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}")
    parser.add_argument("--quick", action="store_true", help="only show that it works")
    parser.add_argument("--out", type=Path, default=Path("results", name), help="a folder")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, help="processes (default: 2, or 1 if quick)")
    args = parser.parse_args(arguments)
    if unknown := [part for part in args.parts if part not in parts]:
        parser.error(f"unknown part {unknown[0]}; choose from {', '.join(parts)}")
    args.out.mkdir(parents=True, exist_ok=True)
    for part in args.parts or parts:
        study = Study(args.out, args.quick, args.seed, args.jobs or (1 if args.quick else 2))
        began = time.perf_counter()
        if args.quick:
            study.say("Quick mode: these figures mean nothing.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore" if args.quick else "default")
            parts[part](study)
        study.say(f"`{part}` took {time.perf_counter() - began:.0f} s.")
        with atomic(args.out / f"{part}.md") as file:
            file.write(("\n\n".join(study._text) + "\n").encode())
