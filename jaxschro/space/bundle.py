"""Many waves on one mesh, whose integrals are taken at once."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from jaxschro.backend.structs import lazy
from jaxschro.space.grid import Grid
from jaxschro.space.splines import containing_cells
from jaxschro.space.wave import Wave

_AT_ONCE = 1_000_000  # samples of waves, which bounds the memory


@dataclass(frozen=True, eq=False)
class Bundle:
    """Its integrals are over the waves' own frame, and have an entry for each wave."""

    splines: Wave  # with a column of coefficients for each wave

    @property
    def kind(self) -> object:
        """Bundles of one kind can be joined."""
        return self.splines.nodes.tobytes(), self.splines.frame, len(self.splines.coefficients)

    @property
    def storage(self) -> int:
        return self.splines.coefficients.size

    def cuts(self, tame: np.ndarray) -> np.ndarray:
        """The nodes with the tame cuts between them, in the frame."""
        nodes = self.splines.nodes
        return np.union1d(nodes, (tame - self.splines.frame.position).clip(nodes[0], nodes[-1]))

    def size(self, y: np.ndarray) -> np.ndarray:
        """B-splines are a partition of unity, so their coefficients bound the waves."""
        first = containing_cells(self.splines.nodes, y)
        return self._envelope[first[:, None] + np.arange(self.splines.degree + 1)].max(axis=1)

    def linear(self, grid: Grid, weight: np.ndarray) -> np.ndarray:
        """`∫ weight u`, for a weight at the grid's points."""
        loads = np.asarray(self.splines.basis_on(grid).load(grid, weight))
        return loads @ self.splines.coefficients

    def quadratic(
        self,
        grid: Grid,
        weights: Sequence[np.ndarray | float],
        derivatives: tuple[int, int] = (0, 0),
    ) -> np.ndarray:
        """`∫ weight conj(u) u`, with these derivatives on the two factors, for each real weight."""
        table = np.stack([np.ravel(grid.weights * weight) for weight in weights])
        parts = [table @ (u.conj() * v) for u, v in self._sampled(grid, derivatives)]
        return np.concatenate(parts, axis=1)

    @lazy
    def _envelope(self) -> np.ndarray:
        return abs(self.splines.coefficients).max(axis=1)

    def _sampled(self, grid: Grid, derivatives: tuple[int, int]) -> Iterator[list[np.ndarray]]:
        basis, columns = self.splines.basis_on(grid), self.splines.coefficients
        count = max(1, _AT_ONCE // grid.x.size)
        for start in range(0, columns.shape[1], count):
            some = columns[:, start : start + count]
            values = {order: np.asarray(basis.evaluate(some, order)) for order in {*derivatives}}
            yield [values[order].reshape(grid.x.size, -1) for order in derivatives]


def bundles_of(waves: Mapping[float, Wave], times: Sequence[float]) -> list[tuple[int, Bundle]]:
    """Of the waves at these times, in order, each with the number of waves in it."""
    bundles = []
    for _, group in groupby(
        (waves[t] for t in times), lambda wave: (wave.nodes.tobytes(), wave.frame)
    ):
        alike = list(group)
        columns = np.stack([wave.coefficients for wave in alike], axis=1)
        bundles.append((len(alike), Bundle(replace(alike[0], coefficients=columns))))
    return bundles


def joined(bundles: Sequence[Bundle]) -> Bundle:
    columns = np.hstack([bundle.splines.coefficients for bundle in bundles])
    return Bundle(replace(bundles[0].splines, coefficients=columns))
