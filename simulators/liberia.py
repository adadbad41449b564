"""A synthetic Liberia: counties, households, schools and workplaces."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from trajecta.simulators.base import Array

Indices = NDArray[np.uint32]


class County(NamedTuple):
    name: str
    people: int
    """In the 2008 census (Liberia Institute of Statistics and Geo-Information Services)."""
    north: float
    west: float
    """With ``north``, a rough centre in degrees."""


COUNTIES = (
    County("montserrado", 1_118_241, 6.4, 10.7),
    County("nimba", 462_026, 6.9, 8.7),
    County("bong", 333_481, 6.9, 9.6),
    County("lofa", 276_863, 8.1, 9.9),
    County("grand_bassa", 221_693, 6.2, 9.8),
    County("margibi", 209_923, 6.5, 10.3),
    County("maryland", 135_938, 4.7, 7.7),
    County("grand_cape_mount", 127_076, 7.1, 11.1),
    County("grand_gedeh", 125_258, 6.0, 8.2),
    County("sinoe", 102_391, 5.3, 8.8),
    County("bomi", 84_119, 6.7, 10.8),
    County("gbarpolu", 83_388, 7.4, 10.3),
    County("river_cess", 71_509, 5.9, 9.4),
    County("river_gee", 66_789, 5.3, 7.9),
    County("grand_kru", 57_913, 4.8, 8.2),
)
CENSUS = sum(county.people for county in COUNTIES)

MEAN_HOUSEHOLD = 5.1
NEIGHBOURHOOD = 500
"""Agents whose homes are near each other. They share one school and a few workplaces."""
PUPILS, WORKERS, WORKPLACES = 0.3, 0.25, 12

AGENT = np.dtype(
    [("place", np.uint32), ("rank", np.uint8), ("household", np.uint8), ("county", np.uint8)],
    align=True,
)
"""An agent's school or workplace (0 for neither), its position in its household, the size of that
household, and its county. One record is one fetch from memory."""


class Population(NamedTuple):
    """Agents are numbered county by county, and household by household within each."""

    agents: NDArray[np.void]
    county_starts: Indices
    """(county + 1,): the first agent of each."""
    place_starts: Indices
    """(place + 1,): where each place begins in ``members``."""
    members: Indices
    destinations: Array
    """(county, county): the cumulative chances of where a traveller from each goes."""


@functools.lru_cache(maxsize=2)
def synthesize(size: int) -> Population:
    """The country scaled to ``size`` agents. It is the same for every seed, and built once."""
    shares = np.cumsum([0, *(county.people for county in COUNTIES)]) / CENSUS
    county_starts = np.rint(shares * size).astype(np.uint32)
    agents = np.zeros(size, AGENT)
    members, place_sizes, places = [], [np.zeros(1, np.intp)], 1
    for county in range(len(COUNTIES)):
        start = county_starts[county]
        residents = agents[start : county_starts[county + 1]]
        random = np.random.Generator(np.random.PCG64(county))
        residents["county"] = county
        residents["rank"], residents["household"] = _households(len(residents), random)
        attending, place = _places(len(residents), random)
        residents["place"][attending] = places + place
        members.append((start + attending[np.argsort(place, kind="stable")]).astype(np.uint32))
        place_sizes.append(np.bincount(place))
        places += len(place_sizes[-1])
    place_starts = np.cumsum(np.concatenate([[0], *place_sizes]), dtype=np.uint32)
    destinations = _destinations(np.diff(county_starts).astype(np.float64))
    return Population(agents, county_starts, place_starts, np.concatenate(members), destinations)


def _households(size: int, random: np.random.Generator) -> tuple[NDArray[np.intp], ...]:
    """Each resident's position in a household, and its size: one plus a Poisson number."""
    mean = MEAN_HOUSEHOLD - 1
    cumulative = np.cumsum([math.exp(-mean) * mean**k / math.factorial(k) for k in range(30)])
    ends = np.cumsum(1 + np.searchsorted(cumulative, random.random(size // 4 + 100)))
    starts = np.append(0, ends[ends < size])
    sizes = np.diff(starts, append=size)
    return np.arange(size) - np.repeat(starts, sizes), np.repeat(sizes, sizes)


def _places(size: int, random: np.random.Generator) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The residents who go to school or work, and the place of each."""
    draws = random.random(size)
    attending = np.flatnonzero(draws < PUPILS + WORKERS)
    workplace = np.ceil((draws[attending] - PUPILS) / WORKERS * WORKPLACES)
    local = np.clip(workplace, 0, WORKPLACES).astype(np.intp)  # 0 is the school.
    return attending, attending // NEIGHBOURHOOD * (WORKPLACES + 1) + local


def _destinations(people: Array) -> Array:
    """A gravity model: another county draws travellers by its size over its distance squared."""
    centres = np.array([(county.north, county.west) for county in COUNTIES])
    squares = ((centres[:, None] - centres) ** 2).sum(axis=2)
    np.fill_diagonal(squares, np.inf)
    pull: Array = np.cumsum(people / squares, axis=1)
    return pull / pull[:, -1:]
