"""How often the default deep mixture's 90% bands hold a simulated true intensity.

python -m experiments.deep_mixture.coverage [--seeds 0 1 2 3] [--events 4000] [--same-hours]

The truth is a formula that shares no code with the model. Each seed lays out a town of its own, in
which homes, offices and night spots keep different hours. The model gets eight weeks of events and
nothing else, so it must learn the map too. Bands are judged in the week after.
"""

import argparse
import sys
import time
from dataclasses import dataclass

import numpy as np
import pandas as pd

import bayes_stpp as stpp
from bayes_stpp.ops.arrays import Floats

SIDE, DAYS, MONDAY = 10.0, 56, pd.Timestamp("2021-03-01")
#: Each kind of place has so many centres, of about this width in km, and this share of the events.
KINDS = {"homes": (6, 1.2, 0.4), "offices": (3, 0.8, 0.3), "night spots": (3, 0.6, 0.2)}
#: The rest fall evenly over the town, in the hours of homes.
EVEN = 0.1
POINTS = 2000


def hours(kind: str, days: Floats) -> Floats:
    """Return how busy a kind of place is, up to a factor."""

    def around(hour: float, sharpness: float) -> Floats:
        return np.exp(sharpness * (np.cos(2 * np.pi * (days - hour / 24)) - 1))

    if kind == "homes":
        return 0.3 + around(8, 3) + around(19, 2)
    if kind == "offices":
        return 0.1 + around(14, 2) * np.where(days % 7 < 5, 1, 0.3)
    return 0.1 + around(23, 3) * np.where(((days - 0.25) % 7).astype(int) // 2 == 2, 2, 1)


@dataclass(frozen=True)
class Town:
    """Each kind's centres and their widths, the events a day, and whether all keep homes' hours."""

    centres: dict[str, tuple[Floats, Floats]]
    rate: float
    same_hours: bool

    @classmethod
    def draw(cls, events: int, same_hours: bool, rng: np.random.Generator) -> "Town":
        """Scatter the centres."""
        centres = {
            kind: (rng.uniform(1, SIDE - 1, (count, 2)), width * rng.uniform(0.7, 1.3, count))
            for kind, (count, width, _) in KINDS.items()
        }
        return cls(centres, events / DAYS, same_hours)

    def intensity(self, days: Floats, xy: Floats) -> Floats:
        """Return the true rate, in events per day per km²."""
        week = np.linspace(0, 7, 1680, endpoint=False)
        total = EVEN / SIDE**2 * hours("homes", days) / hours("homes", week).mean()
        for kind, (centres, widths) in self.centres.items():
            squared = ((xy[:, None] - centres) ** 2).sum(axis=2)
            density = (np.exp(-squared / (2 * widths**2)) / (2 * np.pi * widths**2)).mean(axis=1)
            own = "homes" if self.same_hours else kind
            total += KINDS[kind][2] * density * hours(own, days) / hours(own, week).mean()
        return self.rate * total

    def simulate(self, start: float, end: float, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Draw events by thinning."""
        bound = 2 * self.intensity(*uniform(start, end, 100_000, rng)).max()
        days, xy = uniform(start, end, rng.poisson(bound * (end - start) * SIDE**2), rng)
        rates = self.intensity(days, xy)
        assert rates.max() <= bound
        kept = rng.random(len(days)) * bound < rates
        return days[kept], xy[kept]


def uniform(
    start: float, end: float, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draw times and places evenly."""
    return rng.uniform(start, end, count), rng.uniform(0, SIDE, (count, 2))


def table(days: Floats, xy: Floats) -> pd.DataFrame:
    """Put times and places in a user's terms."""
    stamps = (MONDAY + pd.to_timedelta(days, unit="D")).floor("s")
    return pd.DataFrame({"time": stamps, "x": xy[:, 0], "y": xy[:, 1]})


def judge(fit: stpp.Fit, town: Town, rng: np.random.Generator) -> dict[str, float]:
    """Return the bands' coverage at evenly spread points, and where events fall."""
    weeks = round(POINTS / (7 * town.rate)) + 1
    busy = [town.simulate(DAYS, DAYS + 7, rng) for _ in range(weeks)]
    sets = {
        "Even points": uniform(DAYS, DAYS + 7, POINTS, rng),
        "At events": (np.hstack([days for days, _ in busy]), np.vstack([xy for _, xy in busy])),
    }
    found = {}
    for name, points in sets.items():
        lower, upper = np.quantile(stpp.intensity(fit, table(*points)), [0.05, 0.95], axis=0)
        truth = town.intensity(*points)
        found[name] = float(np.mean((lower <= truth) & (truth <= upper)))
    return found | {"Upper / lower": float(np.median(upper / lower))}


def simulated(
    seed: int, events: int, same_hours: bool
) -> tuple[Town, stpp.Events, np.random.Generator]:
    """Lay out a town and record its training events."""
    rng = np.random.default_rng(seed)
    town = Town.draw(events, same_hours, rng)
    window = {"start": MONDAY, "end": MONDAY + pd.Timedelta(days=DAYS)}
    frame = table(*town.simulate(0, DAYS, rng))
    return town, stpp.read_events(frame, crs="km", region=(0, 0, SIDE, SIDE), **window), rng


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, nargs="+", default=range(4))
    parser.add_argument("--events", type=int, default=4000)
    parser.add_argument("--same-hours", action="store_true", help="switch the mechanism off")
    args = parser.parse_args()
    rows = {}
    for seed in args.seeds:
        town, train, rng = simulated(seed, args.events, args.same_hours)
        began = time.process_time()
        fit = stpp.fit("deep-mixture", train, seed=seed, progress=False)
        took = {"Warnings": len(fit.problems), "Fit, CPU s": time.process_time() - began}
        rows[seed] = judge(fit, town, rng) | took
        print(f"seed {seed}: {rows[seed]}", file=sys.stderr, flush=True)
    frame = pd.DataFrame.from_dict(rows, orient="index").rename_axis("Seed")
    print(pd.concat([frame, frame.mean().to_frame("Mean").T]).round(3).to_string())


if __name__ == "__main__":
    main()
