"""The spatiotemporal interactive Hawkes process for counts of trips between nodes."""

from typing import ClassVar, Literal, NoReturn, Self

import numpy as np
import pydantic
from pydantic import Field

from bayes_stpp.core.fitting import Fitting
from bayes_stpp.core.level import usual_walk
from bayes_stpp.core.model import Derived, Model
from bayes_stpp.core.parameter import UNIT, Parameter
from bayes_stpp.core.priors import Prior
from bayes_stpp.core.program import Program
from bayes_stpp.data.domain import Domain, Observation
from bayes_stpp.data.events import Events
from bayes_stpp.data.pairs import PairDomain, pair_domain
from bayes_stpp.distributions.process import no_intensity
from bayes_stpp.errors import InputError, listing
from bayes_stpp.intensities.level import Level
from bayes_stpp.intensities.level.adaptive import AdaptiveLevel
from bayes_stpp.intensities.paths import Draws, count_draws, params_at
from bayes_stpp.models.poisson.calendar import covariate_scalers, holiday_names
from bayes_stpp.models.sihp import admm
from bayes_stpp.models.sihp.background import PairDesign, survey
from bayes_stpp.models.sihp.calendar import calendar_of, odd_days, restate
from bayes_stpp.models.sihp.cycles import Cycles
from bayes_stpp.models.sihp.graph_prior import GraphPrior, structure_of
from bayes_stpp.models.sihp.interaction import Interaction
from bayes_stpp.models.sihp.neighbourhood import TERMS, build_pools, neighbour_weights
from bayes_stpp.models.sihp.parameters import declare
from bayes_stpp.models.sihp.process import BinnedProcess, binned

#: Past this many cells of pairs × bins, a fit notes that MAP is quicker than SVI.
_MANY_CELLS = 1_000_000


class SIHP(Model):
    r"""Trips between nodes, counted in bins and excited by neighbours, arrivals and past periods.

    .. math::

        \lambda_{ij} = \theta_{0,ij} + \alpha_{1,ij} \sum_{\text{terms}} \sum_{\text{pairs}}
        w \, \theta_1 S + \alpha_{2,ij} \, \bar{S}_{ij}

    That is the additive form, as printed in Wang et al., "Spatiotemporal Interactive Modeling of
    Event-Based Dynamic Networks". :math:`S` is a pair's decayed counts, and :math:`\bar{S}` their
    mean in previous periods. The default, relative form multiplies a pooled background by the same
    sums, each divided by what the background expected. See :doc:`/docs/models/sihp`.

    Parameters
    ----------
    excitation
        ``"relative"`` or ``"additive"``.
    counts
        The distribution of a count: ``"negative-binomial"`` or ``"poisson"``.
    background
        ``"pooled"`` curves shared among pairs, ``"free"`` by pair and bin of the period,
        ``"constant"`` or ``"none"``.
    origin_neighbours, destination_neighbours
        Whether trips from near the origin, and to near the destination, excite a pair.
    arrivals, departures, attraction
        Likewise for all trips that end at the origin, start there, or end at the destination.
    period, previous_periods
        The length of a period, and how many previous ones act on a pair.
    reset
        Start each period with no excitation, as printed.
    max_feedback
        The most that recent counts weigh in the relative form.
    neighbours, radius
        How many nodes are near each, itself included; or the km within which all are.
    pairs
        Keep the ``"active"`` pairs, which have training trips, or ``"all"``.
    structure
        The graph that influence is tied to: ``"attractiveness"``, ``"adjacency"``, a matrix or a
        file.
    graph_weight, alignment_weight, sparsity_weight, rank
        The graph prior's λ₁, λ₂ and λ₃, and its number of factors.
    **options
        ``priors``, ``level`` and ``level_block``, as for :class:`Model`. By default the level
        changes with every bin.

    Examples
    --------
    >>> trips = stpp.read_events("trips-1.csv.gz", bin="6h")
    >>> flows = stpp.forecast(stpp.fit("sihp", trips), horizon="1d", by="pair", draws=100)
    """

    name: ClassVar[str] = "sihp"
    binned: ClassVar[bool] = True
    fitting: ClassVar[Fitting] = Fitting(
        methods=("map", "svi", "nuts", "admm"),
        # A minibatch would need every earlier bin as its history, and so would save nothing.
        options={"batch_size": 10**12},
        own_methods={"admm": admm.run},
    )

    level_block: str | float | None = Field(
        None, description="How often the level changes. By default with every bin."
    )
    excitation: Literal["relative", "additive"] = Field(
        "relative", description="Measure counts against what was expected, or add them as printed."
    )
    counts: Literal["negative-binomial", "poisson"] = Field(
        "negative-binomial",
        description="The distribution of a count: negative-binomial or poisson.",
    )
    background: Literal["pooled", "free", "constant", "none"] = Field(
        "pooled",
        description="pooled (curves shared among pairs), free (by pair and bin of the period), "
        "constant or none.",
    )
    origin_neighbours: bool = Field(True, description="Be excited by trips from near the origin.")
    destination_neighbours: bool = Field(
        True, description="Be excited by trips to near the destination."
    )
    arrivals: bool = Field(True, description="Be excited by all trips that end at the origin.")
    departures: bool = Field(
        True, description="Be excited by all trips from the origin. Not in the paper."
    )
    attraction: bool = Field(
        True, description="Be excited by all trips to the destination. Not in the paper."
    )
    previous_periods: int = Field(
        20, ge=0, description="How many previous periods of its own act on a pair; 0 for none."
    )
    period: str | float | None = Field(
        None, description="By default a day; a week for daily bins; none for plain numbers."
    )
    reset: bool = Field(False, description="Start each period with no excitation, as printed.")
    max_feedback: float = Field(
        0.95, gt=0, le=1, description="The most that recent counts weigh in the relative form."
    )
    neighbours: int = Field(4, ge=1, description="How many nodes are near each, itself included.")
    radius: float | None = Field(
        None, gt=0, description="Take as near every node within so many km instead."
    )
    pairs: Literal["active", "all"] = Field(
        "active", description="Keep the pairs that have training trips (active), or all."
    )
    structure: str | list[list[float]] = Field(
        "attractiveness",
        description="B: attractiveness, adjacency, a matrix, or a file of origin, destination and "
        "weight.",
    )
    graph_weight: float = Field(
        8.0, ge=0, description="How tightly influence is tied to the structure (λ₁); 0 for not."
    )
    alignment_weight: float | None = Field(
        None, ge=0, description="How alike the two views are (λ₂). By default twice graph_weight."
    )
    sparsity_weight: float = Field(0.0, ge=0, description="The L1 penalty on the views (λ₃).")
    rank: int = Field(4, ge=1, description="The number of factors that the views share.")

    @pydantic.model_validator(mode="after")
    def _check_terms(self) -> Self:
        if self.background == "none" and self.excitation == "relative":
            raise InputError(
                "Relative excitation is measured against the background, so it needs one. Set "
                'excitation = "additive" to do without.'
            )
        if self.background == "none" and not (self.terms or self.previous_periods):
            raise InputError("Every term of sihp is switched off. Keep the background or another.")
        if self.min_scale is not None:
            raise InputError("sihp has no spatial scale for min_scale to limit. See radius.")
        return self

    @property
    def terms(self) -> tuple[str, ...]:
        """The terms that are on, of those that ``influence`` multiplies."""
        return tuple(term for term in TERMS if getattr(self, term))

    def domain(self, events: Events) -> PairDomain:
        """Choose the nodes and pairs from the training trips."""
        domain = PairDomain.of(events, self.pairs == "all")
        edges, remedy = np.array([events.start, events.end]), "Move --start or --end between bins."
        domain.trips.bins.check(edges, "the window", remedy)
        return domain

    def _cycles(self, domain: PairDomain) -> Cycles:
        bins, clock = domain.trips.bins, domain.clock
        if self.period is not None:
            length = clock.duration(self.period)
            if (slots := bins.count_in(length) or 0) < 2:
                raise InputError(
                    f"The period {self.period} must be two or more whole bins of {bins.name}."
                )
            return Cycles(slots, clock.dated and length == 1)
        if clock.dated and bins.width <= 1:
            return Cycles(bins.count_in(1.0 if bins.width < 1 else 7.0) or 0, bins.width < 1)
        if self.reset or self.background == "free":
            raise InputError(
                'reset and background = "free" need a period, and these bins have no usual one. '
                "Give its length, as in --set period=15."
            )
        return Cycles(0, False)

    def _periods(self, design: PairDesign) -> int:
        return self.previous_periods if design["cycles"].slots else 0

    def design(self, data: Observation) -> PairDesign:
        """Survey the training counts, and work out the structure and its factors."""
        domain = pair_domain(data.domain)
        cycles = self._cycles(domain)
        design = survey(data, cycles, self.background == "pooled")
        design["learns_adjacent"] = bool(cycles.side)
        if self.background != "none":
            design["holidays"] = holiday_names(domain)
            design["covariates"] = covariate_scalers(data)
        if self.terms and self.graph_weight:
            near = neighbour_weights(domain, self.neighbours, self.radius)
            daily = design["pair_trips"] / data.window.duration
            design["structure"] = structure_of(self.structure, domain, near, daily)
        if (graph := self.coupling(design, domain)) is not None:
            design["factors"] = graph.start(len(domain.trips.nodes), self.rank)
        return design

    def coupling(self, design: PairDesign, domain: Domain) -> GraphPrior | None:
        """Return the graph regulariser, if it is on."""
        if "structure" not in design:
            return None
        alignment = (
            2 * self.graph_weight if self.alignment_weight is None else self.alignment_weight
        )
        ends, structure = pair_domain(domain).ends, design["structure"]
        return GraphPrior(ends, structure, self.graph_weight, alignment, self.sparsity_weight)

    def parameters(self, design: PairDesign, domain: Domain) -> dict[str, Parameter]:
        """Declare the parameters of the terms that are on."""
        domain = pair_domain(domain)
        declared = declare(self, design, domain, self._periods(design))
        if (graph := self.coupling(design, domain)) is not None:
            declared |= graph.parameters(domain.trips.nodes, design["factors"])
        return declared

    def linear_parameters(self, program: Program) -> tuple[str, ...]:
        """Name the parameters that EM can update, if counts are Poisson with an additive rate."""
        plain = self.excitation == "additive" and self.counts == "poisson" and not program.level
        return ("background_rate", "emission", "recurrence", "influence") if plain else ()

    def intensity(self, design: PairDesign, domain: Domain) -> NoReturn:
        """Refuse: counts in bins have a process, but no rate in continuous time."""
        raise no_intensity()

    def _interaction(self, design: PairDesign, domain: Domain) -> Interaction:
        """Build the pools of the terms that are on."""
        domain, relative = pair_domain(domain), self.excitation == "relative"
        near = neighbour_weights(domain, self.neighbours, self.radius)
        return Interaction(
            domain,
            design["cycles"],
            calendar_of(design, domain),
            design.get("odd_days", np.empty(0)),
            build_pools(domain, near, self.terms, average=not relative),
            self.terms,
            relative,
            self._periods(design),
            self.reset,
            self.max_feedback,
        )

    def process(self, program: Program, data: Observation) -> BinnedProcess:
        """Put the rates on a window of bins."""
        if data is program.data:
            interaction = self._interaction(program.design, program.domain)
        else:  # Every other window shares the pools of the training window.
            interaction = binned(program.process).interaction
        return BinnedProcess(interaction, program.level, data, tuple(program.parameters))

    def level_factor(self, data: Observation) -> Level | None:
        """Lay out the level's blocks: by default it changes with every bin."""
        if not self.has_level(data.domain):
            return None
        bins = pair_domain(data.domain).trips.bins
        block = bins.width if self.level_block is None else bins.clock.duration(self.level_block)
        if not bins.count_in(block):
            raise InputError(f"level_block must be a whole number of bins of {bins.name}.")
        start = float(data.window.start[0])
        return AdaptiveLevel(bins.clock, bins.origin, block, start, walk=usual_walk(data, block))

    def level_parameters(self, level: Level, domain: Domain) -> dict[str, Parameter]:
        """Declare the level's parameters. The chance of a wild bin has the name ``level_surge``."""
        declared = super().level_parameters(level, domain)
        declared.pop("level_wild_chance", None)
        declared["level_surge"] = Parameter(
            Prior("Beta", 2, 38), 0.03, "chance of a wild bin", support=UNIT, may_be_zero=True
        )
        return declared

    def restated(
        self, program: Program, draws: Draws, seed: int, prior: bool
    ) -> dict[str, Derived]:
        """Give the effects of holidays and covariates as percentages."""
        return restate(program, draws)

    def derived(self, program: Program, draws: Draws) -> dict[str, Derived]:
        """Compute the feedback."""
        rows = (params_at(draws, index) for index in range(count_draws(draws)))
        growth = binned(program.process).interaction.growth
        values = np.array([growth(params) for params in rows], dtype=float)
        return {"feedback": Derived(values, "share of a lasting rise in counts that is passed on")}

    def notes(self, design: PairDesign, domain: Domain) -> list[str]:
        """Say what the network is, and what the data could not support."""
        domain = pair_domain(domain)
        nodes, slots = len(domain.trips.nodes), design["cycles"].slots
        notes = [
            f"The network has {nodes:,} nodes and {len(domain.marks):,} of their {nodes**2:,} "
            f"pairs, with {design['pair_trips'].sum():,.0f} training trips in {design['bins']:,} "
            f"bins of {domain.trips.bins.name}."
        ]
        if domain.xy is None and self.terms:
            notes.append(
                "The nodes have no coordinates, so each is its own only neighbour. Give --nodes."
            )
        if len(domain.marks) * design["bins"] > _MANY_CELLS:
            notes.append(
                "A posterior takes minutes for each million cells of pairs × bins. --method map "
                "is some ten times as quick, but its intervals leave out the parameters' "
                "uncertainty."
            )
        if self.has_level(domain):
            notes.append(
                "On short simulated records level_sd tends to come out low, and its 90% interval "
                "holds about four times in five."
            )
        if days := odd_days(design):
            notes.append(
                f"{listing(days)} had Sunday-like hours, so the fit takes each for a holiday. To "
                "forecast holidays too, give --holidays."
            )
        if not slots:
            notes.append("There is no period, so nothing recurs. To give one, set period.")
        used = {"pairs", "holidays", *["time_covariates"] * bool(design.get("covariates"))}
        if unused := [name for name in domain.context if name not in used]:
            notes.append(f"sihp makes no use of {listing(unused)}.")
        return notes

    def review(self, program: Program, draws: Draws) -> list[str]:
        """Warn of feedback that would make long forecasts explode."""
        feedback = float(np.median(self.derived(program, draws)["feedback"].values))
        if feedback < 1 or self.reset:
            return []
        return [
            f"The feedback is {feedback:.2f}, so forecasts many bins ahead may explode. Use "
            'excitation = "relative", or a prior that keeps time_scale short.'
        ]
