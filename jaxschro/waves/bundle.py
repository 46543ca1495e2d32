"""Many waves on one mesh, whose integrals are taken at once."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxschro.backend.arrays import real_times
from jaxschro.backend.structs import lazy
from jaxschro.formulas.rounding import UNIT_ROUNDOFF
from jaxschro.problem.rows import in_tiles
from jaxschro.space.grid import Grid
from jaxschro.space.splines import containing_cells
from jaxschro.space.wave import Wave

_AT_ONCE = 1_000_000  # samples of waves, which bounds the memory
_IN_CACHE = 50_000  # samples of waves that are multiplied at once
_FEW_WAVES = 16  # up to so many, sampling each costs less than assembling a weight

_GridWeights = Sequence[np.ndarray | float]  # each is real, and given at a grid's points


@dataclass(frozen=True, eq=False)
class Bundle:
    """Its integrals are over the waves' own frame, and have an entry for each wave."""

    splines: Wave  # with a column of coefficients for each wave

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
        self, grid: Grid, weights: _GridWeights, derivatives: tuple[int, int] = (0, 0)
    ) -> np.ndarray:
        """`∫ weight conj(u) u`, with these derivatives on the two factors, for each real weight."""
        if not any(derivatives) and self.splines.coefficients.shape[1] > _FEW_WAVES:
            return self._from_bands(grid, weights)
        # On a fine mesh, the bands of the derivatives would cancel to many digits.
        table = np.stack([np.ravel(grid.weights * weight) for weight in weights])
        parts = [table @ (u.conj() * v) for u, v in self._sampled(grid, derivatives)]
        return np.concatenate(parts, axis=1)

    def cancellation(self, grid: Grid, weights: _GridWeights) -> np.ndarray:
        """What `quadratic` may lose because terms cancel.

        B-splines add up to 1, so the terms add up to at most `Σ |c|² ∫ |weight| spline`.
        """
        terms = self._loads(grid, weights) @ self._squares
        return UNIT_ROUNDOFF * np.sqrt(len(self._squares)) * terms

    def _from_bands(self, grid: Grid, weights: _GridWeights) -> np.ndarray:
        """A weight becomes one banded matrix, which serves all waves."""
        basis, columns = self.splines.basis_on(grid), self.splines.coefficients
        samples = np.stack([weight * np.ones_like(grid.x) for weight in weights], axis=-1)
        bands = np.asarray(basis.assemble(grid, samples))
        parts = np.ascontiguousarray(columns, complex).view(float)
        forms = bands[0].T @ parts**2
        for d in range(1, len(bands)):
            forms += 2 * bands[d, d:].T @ (parts[d:] * parts[:-d])
        return forms.reshape(len(weights), -1, 2).sum(axis=2)

    def _loads(self, grid: Grid, weights: _GridWeights) -> np.ndarray:
        basis = self.splines.basis_on(grid)
        return np.stack(
            [basis.load(grid, abs(weight) * np.ones_like(grid.x)) for weight in weights]
        )

    @lazy
    def _squares(self) -> np.ndarray:
        return self.splines.coefficients.real**2 + self.splines.coefficients.imag**2

    def as_splines(self, chosen: np.ndarray) -> Iterator[tuple[np.ndarray, "Bundle"]]:
        """The waves with these indices, in bundles where nothing cancels but within a cell."""
        for some in in_tiles(chosen, _AT_ONCE // self.splines.nodes.size):
            yield some, Bundle(replace(self.splines, coefficients=self._columns(some)))

    def _columns(self, chosen: np.ndarray) -> np.ndarray:
        return self.splines.coefficients[:, chosen]

    @lazy
    def _envelope(self) -> np.ndarray:
        return np.sqrt(self._squares.max(axis=1))

    def _sampled(self, grid: Grid, derivatives: tuple[int, int]) -> Iterator[list[np.ndarray]]:
        basis, columns = self.splines.basis_on(grid), self.splines.coefficients
        if np.array_equal(grid.nodes, self.splines.nodes):
            basis = replace(basis, first=None)  # it then gathers nothing
        count = max(1, _IN_CACHE // grid.x.size)
        for start in range(0, columns.shape[1], count):
            some = columns[:, start : start + count]
            values = {order: np.asarray(basis.evaluate(some, order)) for order in {*derivatives}}
            yield [values[order].reshape(grid.x.size, -1) for order in derivatives]


@dataclass(frozen=True, eq=False)
class ModalBundle(Bundle):
    """Its `splines` are modes. A weight becomes one small matrix, which serves all waves."""

    amplitudes: np.ndarray  # (modes, waves)

    def linear(self, grid: Grid, weight: np.ndarray) -> np.ndarray:
        return super().linear(grid, weight) @ self.amplitudes

    def quadratic(
        self, grid: Grid, weights: _GridWeights, derivatives: tuple[int, int] = (0, 0)
    ) -> np.ndarray:
        from scipy.sparse import coo_array

        basis, modes = self.splines.basis_on(grid), self.splines.coefficients
        left, right = (np.asarray((basis.values, basis.slopes)[order]) for order in derivatives)
        splines = np.asarray(basis.first)[:, None] + np.arange(basis.degree + 1)
        rows, columns = map(np.ravel, np.broadcast_arrays(splines[:, :, None], splines[:, None]))
        conjugates, forms = self.amplitudes.conj(), []
        for weight in weights:
            on_cells = (left * (grid.weights * weight)[:, None]) @ right.swapaxes(1, 2)
            in_splines = coo_array((on_cells.ravel(), (rows, columns)), (len(modes), len(modes)))
            in_modes = modes.T @ (in_splines.tocsr() @ modes)
            forms.append(np.einsum("mw,mw->w", conjugates, real_times(in_modes, self.amplitudes)))
        return np.stack(forms)

    def cancellation(self, grid: Grid, weights: _GridWeights) -> np.ndarray:
        """The modes can be large where a wave is tiny, and the matrix is rounded at their size.

        By Cauchy-Schwarz, the terms of a form add up to at most `(Σ |a| r)²`, where a mode's `r²`
        is the sum over the splines of its squared coefficient times `∫ |weight| spline`.
        """
        modes = self.splines.coefficients
        terms = (np.sqrt(self._loads(grid, weights) @ self._squares) @ abs(self.amplitudes)) ** 2
        # The errors of a long sum grow like the root of its length.
        return UNIT_ROUNDOFF * np.sqrt(modes.shape).sum() * terms

    def _columns(self, chosen: np.ndarray) -> np.ndarray:
        return np.asarray(real_times(self.splines.coefficients, self.amplitudes[:, chosen]))

    @lazy
    def _envelope(self) -> np.ndarray:
        return abs(self.splines.coefficients) @ abs(self.amplitudes).max(axis=1)
