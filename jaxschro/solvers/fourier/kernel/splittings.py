"""Symmetric splittings: kicks by the potential and drifts by the kinetic energy, in turn.

Those of orders 4 and 6 are Blanes and Moan's (J. Comput. Appl. Math. 142, 2002, 313).
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from jaxschro.problem.configuration import Configuration

# By the order, the leading kicks and drifts. The middle ones make the sums 1, and the rest mirror.
_GENERAL = {
    2: ((), ()),
    4: (
        (0.0792036964311957, 0.353172906049774, -0.0420650803577195),
        (0.209515106613362, -0.143851773179818),
    ),
    6: (
        (
            *(0.0502627644003922, 0.413514300428344, 0.0450798897943977),
            *(-0.188054853819569, 0.541960678450780),
        ),
        (0.148816447901042, -0.132385865767784, 0.067307604692185, 0.432666402578175),
    ),
}
# These are more accurate, but need potentials at different places and times to commute.
_FOR_ONE_SURFACE = _GENERAL | {
    4: (
        (0.0829844064174052, 0.396309801498368, -0.0390563049223486),
        (0.245298957184271, 0.604872665711080),
    ),
    6: (
        (
            *(0.0414649985182624, 0.198128671918067, -0.0400061921041533),
            *(0.0752539843015807, -0.0115113874206879),
        ),
        (
            *(0.123229775946271, 0.290553797799558, -0.127049212625417),
            *(-0.246331761062075, 0.357208872795928),
        ),
    ),
}


@dataclass(frozen=True)
class Splitting:
    """It starts and ends with a kick. The weights are parts of the step."""

    order: int
    kicks: tuple[float, ...]
    drifts: tuple[float, ...]

    @property
    def times(self) -> np.ndarray:
        """The times of the kicks, since time passes in the drifts. All lie within the step."""
        return np.append(0, np.cumsum(self.drifts))

    @property
    def reach(self) -> float:
        """The tame pieces of the potential that a step may span, in time or along the wave's way.

        With hidden pulses and bumps, the bound was then at least three times the error. It fell
        below the error from 2 pieces with Strang's two kicks, and from 4 with the others.
        """
        return 1.5 if self.order == 2 else 2.5


def order_of(row: Configuration) -> int:
    """Order 6 was about as fast as order 4, or faster, on every case of the benchmark."""
    return 6 if row.order == "auto" else int(row.order)


@cache
def splitting_for(order: int, surfaces: int) -> Splitting:
    kicks, drifts = (_GENERAL if surfaces > 1 else _FOR_ONE_SURFACE)[order]
    count = 2 * len(drifts) + (1 if len(kicks) == len(drifts) else 2)
    return Splitting(order, _completed(kicks, count + 1), _completed(drifts, count))


def _completed(leading: tuple[float, ...], count: int) -> tuple[float, ...]:
    middle = count - 2 * len(leading)
    return *leading, *[(1 - 2 * sum(leading)) / middle] * middle, *leading[::-1]
