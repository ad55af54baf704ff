"""Each model's forecasts of a record: counts by cell, and the next event."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

import bayes_stpp as stpp
from bayes_stpp.data.table import Table
from bayes_stpp.evaluate.baseline import seasonal_mean
from bayes_stpp.intensities.paths import params_at
from bayes_stpp.models.tree_hawkes.leaf_paths import gauss_rule
from bayes_stpp.models.tree_hawkes.softplus import Origins
from bayes_stpp.ops.arrays import Floats, tensor
from experiments.baselines import count_networks, event_regression, recurrent_places
from experiments.baselines.frames import Frames
from experiments.baselines.recurrent_places import RecurrentPlaces
from experiments.baselines.training import Effort
from experiments.tree_hawkes.records import SPECS, Record, load

#: The paper's history window, in units.
WINDOW = 2
#: A tree has converged when ten steps gain less than this many nats an event.
_TOLERANCE, _MAX_STEPS = 2e-5, 5000
#: The printed form starts from this many steps under its default priors.
_FIRST_STEPS = 10
#: Validation chooses how many of these steps a network takes.
_NETWORK_STEPS = 640
#: By horizon, each origin's squared error as a mean over cells; and what was chosen or cut short.
Outcome = tuple[dict[int, Floats], str]


@dataclass(frozen=True)
class Trial:
    """A record by name, and what each model may spend on it. Small enough to send to a process."""

    name: str
    quick: bool
    seed: int

    @property
    def record(self) -> Record:
        """The record, which each process reads once."""
        return load(self.name, self.quick, self.seed)

    @property
    def horizons(self) -> tuple[int, ...]:
        """The horizons, in units."""
        return (1, 2) if self.quick else (1, 8)

    def _effort(self, batch: int) -> Effort:
        return Effort(2 if self.quick else _NETWORK_STEPS, batch, self.seed)

    def _flat_priors(self, depth: int) -> dict[str, str]:
        """Return priors so wide that the mode is the maximum likelihood, as in the paper."""
        width = self.record.data.domain.area**0.5
        priors = dict.fromkeys(("leaf_height", "interaction"), "Normal(0, 1000)")
        priors["time_scale"] = f"Uniform(0, {self.record.unit * self.record.trained})"
        if depth:
            priors |= dict.fromkeys(("border_angle", "border_offset"), "Normal(0, 1000)")
            priors["border_width"] = f"Uniform(0, {width})"
        return priors

    def _fit(self, spec: str, **options: Any) -> stpp.Fit:
        options = {"depth": self.record.depth} | ({"grid": 8} if self.quick else {}) | options
        model, train = stpp.load_model(SPECS / spec, **options), self.record.train
        settings: dict[str, Any] = {"tolerance": _TOLERANCE * len(train), "progress": False}
        with warnings.catch_warnings():  # The tables say which fits were cut short.
            warnings.simplefilter("ignore", stpp.FitWarning)
            if not self.quick:  # Flat priors suggest no start of their own.
                settings["init"] = stpp.fit(model, train, "map", steps=_FIRST_STEPS, **settings)
            model = stpp.load_model(model, priors=self._flat_priors(options["depth"]))
            return stpp.fit(model, train, "map", steps=1 if self.quick else _MAX_STEPS, **settings)

    def _errors(self, means: dict[int, Floats]) -> dict[int, Floats]:
        return {h: ((mean - self.record.observed(h)) ** 2).mean(1) for h, mean in means.items()}

    def printed(self, horizons: tuple[int, ...], depth: int, window: int) -> Outcome:
        """Train the printed form on some horizons at once, and forecast those."""
        record = self.record
        fit = self._fit(
            "tree-hawkes-parallel.toml",
            horizons=[record.unit * horizon for horizon in horizons],
            depth=depth,
            memory=record.unit * window,
            integration_times=record.times,
        )
        return self._errors({h: accumulated(fit, record, h) for h in horizons}), _note(fit)

    def counts(self, model: str) -> Outcome:
        """Forecast every horizon with any other model."""
        record, note = self.record, ""
        if model == "Seasonal mean":
            train = record.data.domain.encode(record.train)
            means = {
                h: seasonal_mean(train, record.origins(h), record.cells)[:, record.used]
                for h in self.horizons
            }
        elif model == "CNN":
            counts = record.cells.count(record.data.table, record.edges)
            frames = Frames(counts.reshape(-1, *record.grid[::-1]), record.trained, record.periods)
            found, note = count_networks.forecast(
                count_networks.CNN, frames, self._effort(8), max(self.horizons)
            )
            running = found.reshape(*found.shape[:2], -1)[..., record.used].cumsum(axis=1)
            means = {h: running[::h, h - 1] for h in self.horizons}
        else:
            process = self._recurrent(model, record)
            means = {h: process.counts(record.origins(h), 24, self.seed) for h in self.horizons}
            note = process.choice
        return self._errors(means), note

    def _recurrent(self, kind: str, record: Record) -> RecurrentPlaces:
        events, areas = record.data.scored, record.areas.sum(axis=0)
        cells = record.areas.T @ record.nodes.xy / areas[:, None], areas
        return RecurrentPlaces.fit(
            kind, events.time, record.locate(events), cells, len(record.train), self._effort(16)
        )

    def next_events(self, model: str) -> tuple[Floats, str]:
        """Return the squared errors in time and in place, ``[2, events]``, and any choice."""
        record = self.record
        events, end = record.data.scored, len(record.train)
        actual = np.column_stack([np.diff(events.time, prepend=events.time[0]), events.xy])
        # Every fifth, since each costs the tree a simulation.
        rows = np.arange(end + 1, len(events), 5)
        if model == "Training mean":
            found, note = actual[1:end].mean(axis=0), ""
        elif model in event_regression.KINDS:
            found, note = event_regression.predict(
                model, events.time, events.xy, end, self._effort(32)
            )
            found = found[rows - end]
        elif model in recurrent_places.KINDS:
            process = self._recurrent(model, record)
            found, note = process.next_events(rows), process.choice
        else:
            fit = self._fit("tree-hawkes-printed.toml")
            found = np.array([self._following(fit, events.time[row - 1]) for row in rows])
            note = _note(fit)
        squares = (found - actual[rows]) ** 2
        return np.array([squares[:, 0], squares[:, 1:].sum(axis=1)]), note

    def _following(self, fit: stpp.Fit, last: float) -> Floats:
        """Return the mean wait and place of the first event after the one at ``last``."""
        events, draws = self.record.events, 8 if self.quick else 400
        start = events.clock.stamps(np.array([last + 1e-8]))[0]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "This is a point estimate")
            seed = self.seed + int(np.searchsorted(events.time, last))
            coming = stpp.next_event(fit, events, start=start, draws=draws, seed=seed)
        return coming.draws[0, :, :3].mean(axis=0) - [last, 0, 0]


def _note(fit: stpp.Fit) -> str:
    is_cut = any("converged" in problem for problem in fit.problems)
    return f"{len(fit.losses):,} steps" + ", cut short" * is_cut


def accumulated(fit: stpp.Fit, record: Record, horizon: int) -> Floats:
    """Integrate the printed intensity over each horizon and cell, given the events before it."""
    tree, params, edges = fit.program.intensity, params_at(fit.draws, 0), record.origins(horizon)
    times, weights = gauss_rule(edges[:-1], edges[1:])
    origins = Origins(record.events.clock, edges[0], record.unit * horizon)
    events, queries = record.data.table, Table.of(times.ravel())
    drive = params["leaf_height"] + tree.excitation(events, queries, (origins,))(params)
    membership = tree.partition.membership(record.nodes.xy)(tree.partition.planes(params))
    base = tree.background.total_rate(events, queries)(params) / record.data.domain.area
    stretches = zip(
        drive.split(times.shape[1]), tensor(weights) * base.view(times.shape), strict=True
    )
    at_nodes = [own @ torch.nn.functional.softplus(rows @ membership.T) for rows, own in stretches]
    return torch.stack(at_nodes).numpy() @ record.areas
