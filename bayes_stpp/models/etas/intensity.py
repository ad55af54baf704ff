"""The epidemic-type aftershock sequence.

    λ(t, s) = background(t, s) + Σ_{t_j < t} K(m_j) · f(t - t_j; m_j) · g(|s - s_j|; D(m_j))
    K(m) = branching · exp(productivity · (m - m₀)) / its mean over the magnitudes
    D(m) = space_scale² · exp(space_growth · (m - m₀))

f is Omori's law and g a power law, both densities. The logarithms of f's offset and exponent may
rise in proportion to m - m₀. Magnitudes are independent of all else.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.data.region import Region
from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Segments
from bayes_stpp.errors import InputError
from bayes_stpp.intensities.additive import Additive
from bayes_stpp.intensities.base import Intensity, Params, Term
from bayes_stpp.intensities.branching import BranchingPaths
from bayes_stpp.intensities.compensator import RemainingCompensator, decayed_at
from bayes_stpp.intensities.paths import Launch, Paths, Step, params_at
from bayes_stpp.models.etas import power_law
from bayes_stpp.models.etas.far_field import FarField
from bayes_stpp.models.etas.magnitudes import Magnitudes
from bayes_stpp.models.etas.omori import MAX_EXPONENT, Omori
from bayes_stpp.models.hawkes.intensity import points
from bayes_stpp.ops.arrays import Floats, Ints, choose, tensor

#: Events this far above the least magnitude, one in a thousand at b = 1, are summed exactly.
_COMMON = 3.0
_OMORI = ("omori_offset", "omori_exponent", "omori_taper")
#: All the parameters that an event's offspring depend on.
_KERNEL = (
    *_OMORI, "omori_offset_growth", "omori_exponent_growth", "branching", "productivity", "b_value",
    "space_scale", "space_growth", "space_tail",
)  # fmt: skip


def omori(params: Params, precise: bool = False) -> Omori:
    """Build the kernel in time of an event of the least magnitude."""
    exponent = params["omori_exponent"].clamp(max=MAX_EXPONENT)
    return Omori(params["omori_offset"], exponent, params["omori_taper"], precise)


def _grown(least: Omori, params: Params, excess: Tensor) -> Omori:
    """Return the kernels in time of events this far above the least, with the same rates."""
    if "omori_offset_growth" not in params:
        return least
    offset = least.offset * torch.exp(params["omori_offset_growth"] * excess)
    exponent = least.exponent * torch.exp(params["omori_exponent_growth"] * excess)
    exponent = exponent.clamp(max=MAX_EXPONENT)
    return replace(least, offset=offset, exponent=exponent, nodes=least.log_nodes)


def _log_area(params: Params, excess: Tensor) -> Tensor:
    return 2 * params["space_scale"].log() + params["space_growth"] * excess


def delay_density(lag: Tensor, params: Params, excess: float) -> Tensor:
    """Return f for a parent this far above the least magnitude."""
    return _grown(omori(params), params, tensor(excess)).log_density(lag).exp()


def offset_density(distance: Tensor, params: Params, excess: float) -> Tensor:
    """Return g for a parent this far above the least magnitude."""
    log_area = _log_area(params, tensor(excess))
    return power_law.log_density(distance**2, log_area, params["space_tail"]).exp()


class EtasIntensity(Additive):
    """Aftershocks on top of any ``background``. ``region`` is ``None`` in time alone.

    With ``whole_plane``, the integral counts aftershocks that fall outside the region too.
    """

    def __init__(
        self,
        background: Intensity,
        region: Region | None,
        magnitudes: Magnitudes,
        whole_plane: bool = False,
    ) -> None:
        self.background, self.region, self.magnitudes = background, region, magnitudes
        self.earliest, self.edge = background.earliest, None if whole_plane else region

    def log_fertility(self, params: Params, excess: Tensor) -> Tensor:
        """Return log K for events this far above the least magnitude."""
        mean = self.magnitudes.mean_growth(params["productivity"], params["b_value"])
        return (params["branching"] / mean).log() + params["productivity"] * excess

    def _distinct(self, events: Table) -> tuple[Tensor, Tensor]:
        """Return the distinct excesses over the least magnitude, and which each event has."""
        values, kind = np.unique(events.magnitude - self.magnitudes.least, return_inverse=True)
        return tensor(values), torch.from_numpy(kind)

    def delay_shares(self, events: Table) -> Callable[[Params, Omori], Tensor]:
        """Return each event's shares of the least one's exponentials, ``[events, terms]``."""
        excess, kind = self._distinct(events)

        def shares(params: Params, least: Omori) -> Tensor:
            distinct = _grown(least, params, excess).shares
            return distinct.expand(len(excess), -1).index_select(0, kind)

        return shares

    def _remaining(
        self, events: Table, queries: Table
    ) -> Callable[[Params, Omori, Tensor], Tensor]:
        """Return what each exponential has yet to produce of the events' offspring, by query."""
        sums, shares = decayed_at(events, queries), self.delay_shares(events)

        def remaining(params: Params, least: Omori, born: Tensor) -> Tensor:
            if "omori_offset_growth" not in params:
                return sums(born[:, None], least.rates) * least.shares
            return sums(born[:, None] * shares(params, least), least.rates)

        return remaining

    def offspring(self, events: Table) -> Term:
        """Return each event's expected offspring inside the region."""
        excess, kind = self._distinct(events)
        mass = None if self.edge is None else power_law.PowerLawMass(self.edge, events.xy)

        def term(params: Params) -> Tensor:
            total = self.log_fertility(params, excess).exp().index_select(0, kind)
            if mass is None:
                return total
            return total * mass(_log_area(params, excess), params["space_tail"], kind)

        return term

    def _triggered_total(self, events: Table, queries: Table) -> Term:
        remaining, offspring = self._remaining(events, queries), self.offspring(events)

        def term(params: Params) -> Tensor:
            delay = omori(params, precise=self.region is None)  # Then this is λ itself.
            return remaining(params, delay, offspring(params)) @ delay.rates

        return term

    def excitation(self, events: Table, queries: Table) -> Term:
        """Return the triggered part of λ at each query."""
        if self.region is None:
            return self._triggered_total(events, queries)
        size = (events.magnitude - self.magnitudes.least) / _COMMON
        field = FarField(points(events), size, points(queries), math.sqrt(self.region.area))

        def term(params: Params) -> Tensor:
            delay = omori(params)

            def log_kernel(lag: Tensor, squared: Tensor, size: Tensor) -> Tensor:
                excess = size * _COMMON
                near = power_law.log_density(
                    squared, _log_area(params, excess), params["space_tail"]
                )
                return near + _grown(delay, params, excess).log_shape(lag)

            def log_weight(size: Tensor) -> Tensor:
                log_normaliser = _grown(delay, params, size * _COMMON).log_normaliser
                return self.log_fertility(params, size * _COMMON) - log_normaliser

            return field(log_kernel, log_weight)

        return term

    def _triggered_integral(self, events: Table, segments: Segments) -> Term:
        leftover, offspring = RemainingCompensator(events, segments), self.offspring(events)
        remaining = self._remaining(events, leftover.edges)

        def term(params: Params) -> Tensor:
            born = offspring(params)
            return leftover.integral(remaining(params, omori(params), born).sum(1), born)

        return term

    def log_magnitude_density(self, queries: Table) -> Term:
        if (queries.magnitude > self.magnitudes.most).any():
            raise InputError(
                f"An event has magnitude {queries.magnitude.max():g}, above the model's greatest, "
                f"{self.magnitudes.most:g}. Correct it, or fit with a higher max_magnitude."
            )
        magnitude = tensor(queries.magnitude)
        return lambda params: self.magnitudes.log_density(magnitude, params["b_value"])

    def growth(self, params: Params) -> Tensor:
        return params["branching"]

    def paths(self, launch: Launch) -> Paths:
        return EtasPaths(self, launch)


class _Dressed(Paths):
    """Gives other paths' events their magnitudes."""

    def __init__(self, inner: Paths, dress: Callable[[Table], Table]) -> None:
        super().__init__(inner.launch)
        self._inner, self._dress = inner, dress

    def advance(self, start: float, end: float, level: Floats) -> Step:
        events, integral, _ = self._inner.advance(start, end, level)
        return Step(self._dress(events), integral)


class EtasPaths(BranchingPaths):
    """The cascade of aftershocks. Its integral needs a decaying sum for each exponential."""

    def __init__(self, intensity: EtasIntensity, launch: Launch) -> None:
        background = _Dressed(intensity.background.paths(launch), self._with_magnitudes)
        super().__init__(launch, background, intensity.region)
        self._intensity = intensity
        least = omori({name: tensor(launch.draws[name]) for name in _OMORI})
        self._nodes, self._rates = least.log_nodes, least.rates.numpy()
        self._owed = np.zeros((len(launch), self._rates.shape[1]))
        if len(launch.history):
            self._inherit()

    def _inherit(self) -> None:
        """Queue the offspring that the history has yet to produce."""
        launch, history, rng = self.launch, self.launch.history, self.launch.rng
        ages, span = launch.start - history.time, launch.end - launch.start
        excess = tensor(history.magnitude - self._intensity.magnitudes.least)
        inside = self._intensity.offspring(history) if launch.tracked else None
        shares = self._intensity.delay_shares(history)
        for draw, rates in enumerate(self._rates):
            params, path = params_at(launch.draws, draw), np.flatnonzero(launch.draw == draw)
            left = np.exp(np.maximum(np.multiply.outer(ages, -rates), -100))
            left *= shares(params, replace(omori(params), nodes=self._nodes[draw])).numpy()
            if inside is not None:
                self._owed[path] = inside(params).numpy() @ left
            reach = -np.expm1(-rates * span)
            fertility = self._intensity.log_fertility(params, excess).exp().numpy()
            due, expected = fertility * (left @ reach), np.zeros(len(launch))
            expected[path] = launch.ceiling[path] * due.sum()
            factor = launch.budget.affordable(expected / 20)
            launch.budget.exhausted |= factor < 1
            path = np.repeat(path, rng.poisson((expected * (factor == 1))[path]))
            parent = choose(due[None], np.zeros(len(path), dtype=np.int64), rng)
            term = choose(left[parent] * reach, np.arange(len(path)), rng)
            lag = -np.log1p(-reach[term] * rng.random(len(path))) / rates[term]
            self.queue(self._child(history[parent].in_sequence(path), launch.start + lag))

    def _at(self, events: Table) -> tuple[Params, Tensor]:
        """Return each event's kernel parameters, and its excess over the least magnitude."""
        draw, draws = self.launch.draw[events.sequence], self.launch.draws
        params = {name: tensor(draws[name][draw]) for name in _KERNEL if name in draws}
        return params, tensor(events.magnitude - self._intensity.magnitudes.least)

    def _shares(self, events: Table) -> Floats:
        """Return each event's shares of its draw's exponentials."""
        (params, excess), draw = self._at(events), self.launch.draw[events.sequence]
        least = replace(omori(params), nodes=self._nodes[draw])
        return _grown(least, params, excess).shares.numpy()

    def _with_magnitudes(self, events: Table) -> Table:
        b_value = self.launch.draws["b_value"][self.launch.draw[events.sequence]]
        magnitude = self._intensity.magnitudes.draw(b_value, self.launch.rng)
        return Table.of(events.time, events.xy, events.mark, magnitude, events.sequence)

    def fertility(self, events: Table, draw: Ints) -> Floats:
        return self._intensity.log_fertility(*self._at(events)).exp().numpy()

    def children(self, parents: Table, draw: Ints) -> Table:
        rng = self.launch.rng
        rate = self._rates[draw, choose(self._shares(parents), np.arange(len(parents)), rng)]
        time = parents.time + rng.exponential(1 / rate)
        return self._child(parents, np.maximum(time, np.nextafter(parents.time, np.inf)))

    def _child(self, parents: Table, time: Floats) -> Table:
        due = time < self.launch.end
        parents, time = parents[due], time[due]
        xy = parents.xy
        if self.region is not None:
            params, excess = self._at(parents)
            log_area, tail = _log_area(params, excess).numpy(), params["space_tail"].numpy()
            xy = xy + power_law.offsets(log_area, tail, self.launch.rng)
        return self._with_magnitudes(Table.of(time, xy, sequence=parents.sequence))

    def triggered(self, step: Step, start: float, end: float) -> Floats:
        events, edge = step.events, self._intensity.edge
        draw = self.launch.draw[events.sequence]
        born = self.fertility(events, draw)
        if edge is not None:
            params, excess = self._at(events)
            mass = power_law.PowerLawMass(edge, events.xy)
            born = born * mass(_log_area(params, excess), params["space_tail"]).numpy()
        before = self._owed.sum(axis=1) + np.bincount(events.sequence, born, len(self.launch))
        self._owed *= np.exp(-(end - start) * self._rates)[self.launch.draw]
        left = np.exp(np.maximum((events.time - end)[:, None] * self._rates[draw], -100))
        np.add.at(self._owed, events.sequence, born[:, None] * self._shares(events) * left)
        return before - self._owed.sum(axis=1)
