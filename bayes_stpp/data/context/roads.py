"""A directed road network between sites, and incidents on it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse import csgraph, csr_array
from scipy.spatial import KDTree, distance_matrix

from bayes_stpp.data.projection import DEGREES, Projection, convert
from bayes_stpp.data.stored import storable
from bayes_stpp.errors import InputError, listing
from bayes_stpp.ops.arrays import Floats, Ints


@storable("road_network")
@dataclass(frozen=True, eq=False)
class RoadNetwork:
    """Sites joined by one-way roads. It may have cycles and separate parts.

    Attributes
    ----------
    roads
        ``[roads, 2]``: the numbers of the sites that traffic leaves and reaches.
    lengths, volumes
        Each road's length in km, and its traffic in any unit if that is known.
    places
        ``[sites, 2]`` in the coordinates that ``crs`` names, if known.
    hourly_volumes
        ``[24, roads]``, if traffic varies over the day. ``volumes`` is then their mean.
    """

    sites: tuple[str, ...]
    roads: Ints
    lengths: Floats
    volumes: Floats | None = None
    places: Floats | None = None
    crs: str = DEGREES
    hourly_volumes: Floats | None = None

    def numbers(self, names: np.ndarray | tuple[str, ...], whose: str) -> Ints:
        """Find sites by name, refusing any that the network lacks."""
        found = pd.Index(self.sites).get_indexer(list(names))
        if (found < 0).any():
            missing = listing(sorted(set(np.array(names)[found < 0])), 10)
            raise InputError(
                f"The site(s) {missing} of the {whose} are not in the road network. Add their "
                "roads to --network, or list them in --nodes if they have none."
            )
        return found.astype(np.int64)

    @cached_property
    def _graph(self) -> csr_array:
        # A sparse array would add up parallel roads, so only the shortest of each is kept.
        order = np.argsort(self.lengths, kind="stable")
        pairs, shortest = np.unique(self.roads[order], axis=0, return_index=True)
        ends = pairs.T.astype(np.int32)
        return csr_array((self.lengths[order][shortest], ends), shape=(len(self.sites),) * 2)

    @cached_property
    def road_distances(self) -> Floats:
        """The shortest drive in km from each site to each; infinite if there is none."""
        return csgraph.dijkstra(self._graph, directed=True)

    @cached_property
    def parts(self) -> Ints:
        """The connected part that holds each site, whatever the roads' directions."""
        return csgraph.connected_components(self._graph, connection="weak")[1].astype(np.int64)

    @cached_property
    def flows(self) -> Floats:
        """The traffic that passes each site: the larger of what arrives and what leaves."""
        return np.ones(len(self.sites)) if self.volumes is None else self._flows(self.volumes)

    def _flows(self, volumes: Floats) -> Floats:
        flows = np.maximum(*(np.bincount(e, volumes, len(self.sites)) for e in self.roads.T))
        return np.where(flows > 0, flows, 1.0)

    def hourly_factors(self) -> Floats | None:
        """Return √(each hour's flow / the usual flow), ``[24, sites]``, if volumes vary."""
        if self.hourly_volumes is None:
            return None
        return np.sqrt(np.array([self._flows(hour) for hour in self.hourly_volumes]) / self.flows)

    def tail_up(self) -> tuple[Floats, Floats]:
        """Return the distance and √(upstream / downstream flow) from each site to those upstream.

        Congestion travels against the traffic. Both are zero where there is no such road.
        """
        distance = self.road_distances.T
        connected = np.isfinite(distance)
        return np.where(connected, distance, 0), connected * np.sqrt(
            self.flows / self.flows[:, None]
        )

    def points(self, names: tuple[str, ...]) -> Floats | None:
        """Return the places of some sites in km, if they are all known."""
        rows = pd.Index(self.sites).get_indexer(list(names))
        return None if self.places is None or (rows < 0).any() else self._km("A map")[0][rows]

    def _km(self, purpose: str, *others: Floats) -> list[Floats]:
        if self.places is None:
            raise InputError(f"{purpose} needs the sites' coordinates. Give them with --nodes.")
        (x, y), crs = self.places[0], self.crs
        projection = Projection.around((x, y, x, y), crs)
        return [projection.to_km(places) for places in (self.places, *others)]

    def straight_distances(self) -> Floats:
        """Return the distance in km between each two sites as the crow flies."""
        (places,) = self._km("Euclidean correlation")
        return distance_matrix(places, places)

    def nearest(self, places: Floats, crs: str) -> tuple[Floats, Ints]:
        """Return the distance in km from each place to its nearest site, and that site."""
        sites, own = self._km("An incident given by place", convert(places, crs, self.crs))
        return KDTree(sites).query(own)


@storable("incidents")
@dataclass(frozen=True, eq=False)
class Incidents:
    """Incidents in progress over ``[start, end)``, at named ``sites`` or else at ``places``."""

    start: Floats
    end: Floats
    sites: tuple[str, ...] | None = None
    places: Floats | None = None
    crs: str = DEGREES

    def on(self, network: RoadNetwork) -> Floats:
        """Return the start, end and site's number of each, ``[incidents, 3]``."""
        if self.places is None:
            site = network.numbers(self.sites or (), "incidents")
        else:
            site = network.nearest(self.places, self.crs)[1]
        return np.column_stack([self.start, self.end, site])
