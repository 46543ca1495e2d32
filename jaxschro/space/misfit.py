"""Measures how far a function is from its interpolant in each cell of a mesh, in space or in time.

The cells are cut where the function needs it, so that a Gauss rule on every piece sees all of it.
"""

from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np

from jaxschro.backend.arrays import contract, shift_rows, widen
from jaxschro.formulas.features.survey import SAME_PLACE, near
from jaxschro.shapes import Array
from jaxschro.space.grid import gauss_rule, legendre_values

SAFETY = 2.0  # the factor on whatever probes measure
_STAND_INS = 5  # among equal cells within one tame piece, where the misfit varies slowly


class MisfitProbes:
    """`known` are the interpolation's points on (0, 1). The cells must have some width."""

    def __init__(
        self,
        nodes: np.ndarray,
        cuts: np.ndarray,
        known: tuple[float, ...],
        *,
        every_cell: bool = False,
    ) -> None:
        slack = 2 * SAME_PLACE * max(abs(cuts[0]), abs(cuts[-1]))
        cuts = cuts[np.searchsorted(cuts, nodes[0]) : np.searchsorted(cuts, nodes[-1])]
        widths = np.diff(nodes)
        every = np.arange(widths.size)
        self.cells = every if every_cell else _stand_ins(nodes, widths, cuts, slack)
        self._neighbours = (
            np.searchsorted(self.cells, every, "right") - 1,
            np.searchsorted(self.cells, every),
        )
        inner = cuts[~near(cuts, nodes, slack)]
        starts = np.sort(np.append(nodes[self.cells], inner))
        cell = np.searchsorted(nodes, starts, "right") - 1
        lengths = np.minimum(np.append(starts[1:], nodes[-1]), nodes[cell + 1]) - starts
        positions, weights = gauss_rule(len(known) + 2)
        self.owner = np.searchsorted(self.cells, cell)  # of each piece, among `cells`
        self.known = nodes[self.cells, None] + widths[self.cells, None] * np.array(known)
        self.at = starts[:, None] + lengths[:, None] * positions
        self.weights = lengths[:, None] * weights
        offsets = (starts - nodes[cell])[:, None] + lengths[:, None] * positions
        local = offsets / widths[cell, None] if inner.size else positions[None]
        self._interpolation = legendre_values(local, len(known)) @ _to_modes(known)
        self._firsts = np.searchsorted(self.owner, np.arange(self.cells.size))

    def interpolate(self, values: np.ndarray) -> np.ndarray:
        """From `known` to `at`; both may have lanes."""
        return np.asarray(contract(self._interpolation, values[self.owner]))

    def misfits(self, known: np.ndarray, probed: np.ndarray) -> np.ndarray:
        """The L² distance from the interpolant in every cell, from values at `known` and `at`."""
        return np.sqrt(self.spread(self.squares(probed - self.interpolate(known))))

    def squares(self, gaps: np.ndarray) -> np.ndarray:
        """The squared L² norm over each of `cells`."""
        return self.integrals(gaps.real**2 + gaps.imag**2 if np.iscomplexobj(gaps) else gaps**2)

    def integrals(self, values: np.ndarray) -> np.ndarray:
        return self.by_cell(contract(self.weights[:, None], values)[:, 0])

    def by_cell(self, values: Array) -> np.ndarray:
        """Adds up the pieces of each of `cells`."""
        return np.add.reduceat(values, self._firsts)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From `cells` to all: the others take the larger of their two neighbours among them."""
        return np.maximum(values[self._neighbours[0]], values[self._neighbours[1]])

    def gathered(self, values: np.ndarray) -> np.ndarray:
        """The converse: each of `cells` sums its own and those of the cells that it stands for."""
        left, right = self._neighbours
        between = np.add.reduceat(values * widen(left != right, values.ndim), self.cells)
        return np.add.reduceat(values, self.cells) + shift_rows(between, 1)


def product_misfits(
    probes: MisfitProbes, splines: np.ndarray, factor: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """The scheme integrates a factor times a spline, so that is what must be a polynomial.

    `splines` is `(cells, degree + 1, points)`, and `factor` adds axes to its places. The result
    is the L² misfit of each product in each cell, as `(cells, degree + 1, *those axes)`.
    """
    known, probed = (factor(x)[:, :, None] for x in (probes.known, probes.at))
    splines = np.asarray(widen(splines[probes.cells].swapaxes(1, 2), known.ndim))
    return probes.misfits(known * splines, probed * probes.interpolate(splines))


def gauss_probes(nodes: np.ndarray, cuts: np.ndarray, points: int) -> MisfitProbes:
    """Probes for the Gauss points. They are cached, since the rows of a sweep often share them."""
    return _gauss_probes(nodes.tobytes(), cuts.tobytes(), points)


@lru_cache(maxsize=8)
def _gauss_probes(nodes: bytes, cuts: bytes, points: int) -> MisfitProbes:
    return MisfitProbes(np.frombuffer(nodes), np.frombuffer(cuts), tuple(gauss_rule(points)[0]))


def _stand_ins(nodes: np.ndarray, widths: np.ndarray, cuts: np.ndarray, slack: float) -> np.ndarray:
    """Every cell that holds a cut, and a few of each run of equal cells between two cuts."""
    first = np.searchsorted(cuts, nodes[:-1] + slack)
    last = np.searchsorted(cuts, nodes[1:] - slack)
    is_unequal = abs(widths[1:] / widths[:-1] - 1) > 0.01
    differs = (first[1:] != first[:-1]) | (last[1:] != last[:-1]) | is_unequal
    edges = np.flatnonzero(np.concatenate([[True], differs, [True]]))
    fractions = np.arange(_STAND_INS) / (_STAND_INS - 1)
    within_runs = np.rint((np.diff(edges) - 1)[:, None] * fractions).astype(int)
    return np.unique(edges[:-1, None] + within_runs)


@cache
def _to_modes(known: tuple[float, ...]) -> np.ndarray:
    return np.linalg.inv(legendre_values(np.array(known), len(known)))
