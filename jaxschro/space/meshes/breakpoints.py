"""Where a mesh or a run must have nodes, because the data jump or have kinks there."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxschro.formulas.features.survey import Partition, near
from jaxschro.problem.geometry import cut_at
from jaxschro.space.splines import with_smoothness

_MOST_JUMPS, _MOST_KINKS = 5000, 200  # more are left to refinement
_SAME = 1e-12  # of the domain or the run: places that are closer differ by rounding


class Rough(NamedTuple):
    """Sorted places along one variable."""

    jumps: np.ndarray = np.zeros(0)
    kinks: np.ndarray = np.zeros(0)


def rough_places(partitions: Sequence[Partition]) -> Rough:
    def union(lists: list[np.ndarray], most: int) -> np.ndarray:
        short = [places for places in lists if places.size <= most]
        return np.unique(np.concatenate([np.zeros(0), *short]))

    return Rough(
        union([partition.jumps for partition in partitions], _MOST_JUMPS),
        union([partition.kinks for partition in partitions], _MOST_KINKS),
    )


def with_cuts(
    declared: tuple[float, ...], found: Sequence[np.ndarray], room: float = np.inf
) -> tuple[float, ...]:
    """Adds each list of places in turn, unless that would make more than `room` inner cuts."""
    for places in found:
        new = places[~is_among(places, np.array(declared), declared[-1] - declared[0])]
        if len(declared) + new.size <= room + 2:
            declared = cut_at(declared[0], declared[-1], [*declared, *new.tolist()])
    return declared


def is_among(places: np.ndarray, others: np.ndarray, length: float) -> np.ndarray:
    return near(places, others, _SAME * length)


def with_seam(knots: np.ndarray, degree: int) -> np.ndarray:
    """Lets `u''` jump where the ends of a ring meet, since the data often do."""
    return with_smoothness(knots, degree, knots[:1], np.ones(1, int))


def knots_at(
    nodes: np.ndarray, degree: int, cuts: Sequence[float], declared: Sequence[float], rough: Rough
) -> np.ndarray:
    """Repeats nodes among the `cuts`. A jump makes `u''` jump, and a kink the next derivative."""
    if len(cuts) == 2:
        return nodes
    inner, length = np.array(cuts[1:-1]), cuts[-1] - cuts[0]
    is_jump = is_among(inner, np.union1d(rough.jumps, declared), length)
    is_rough = is_jump | is_among(inner, rough.kinks, length)
    return with_smoothness(nodes, degree, inner[is_rough], np.where(is_jump, 1, 2)[is_rough])
