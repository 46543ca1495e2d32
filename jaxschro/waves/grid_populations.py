"""The adiabatic populations of Fourier waves, as sums over a grid."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxschro.coordinates import named
from jaxschro.formulas.rounding import with_rounding
from jaxschro.problem.problem import Problem
from jaxschro.space.fourier.grid import MISFIT_MARGIN, FourierGrid
from jaxschro.space.fourier.line import squares
from jaxschro.waves.projectors import (
    NOISE,
    diagonalised,
    full,
    gaps_of,
    multiplicities,
    splitting_of,
)


class Levels:
    """The projectors of one potential onto its levels, on a grid and on its shifted copies."""

    def __init__(
        self, problem: Problem, values: Mapping[str, Any], grid: FourierGrid, ends: np.ndarray
    ) -> None:
        splitting, t = splitting_of(problem), values["t"]
        places = [grid.places(ends, n) for n in range(grid.grids)]
        matrices = [
            grid.flat(np.stack([e.sample(values, x, t) for e in splitting])) for x in places
        ]
        (levels, *_), triangles = zip(*map(diagonalised, matrices), strict=True)
        self.grid, self.projectors = grid, [_as_matrix(part.swapaxes(0, 1)) for part in triangles]
        offset = grid.flat(problem.entries[0, 0].sample(values, places[0], t)).real
        self.potential = _as_matrix(matrices[0]) + offset * np.eye(problem.surfaces)[..., None]

        def norm(triangle: np.ndarray) -> np.ndarray:
            return np.sqrt(multiplicities(problem.surfaces) @ squares(triangle))

        errors = [with_rounding(entry, {**values, **named(places[0])})[1] for entry in splitting]
        of_entries = grid.flat(np.array([np.broadcast_to(error, grid.shape) for error in errors]))
        rounding = MISFIT_MARGIN * norm(of_entries) + NOISE * norm(matrices[0])
        variation = np.max([norm(matrix - matrices[0]) for matrix in matrices[1:]], axis=0)
        gaps = gaps_of(levels)
        # Where the matrix varies by a gap, a projector may turn between the samples.
        self.doubts = np.where(variation + rounding < gaps, rounding / gaps + NOISE, 1)

    def sums(self, u: np.ndarray, spectra: np.ndarray) -> list[np.ndarray]:
        """The populations and the potential energy, and then what each of those may miss."""
        grid, parts = self.grid, _times(self.projectors[0], u)
        values = np.vecdot(u, np.concatenate([parts, _times(self.potential[:, :, None], u)])).real
        interpolant, misses = grid.spectrum_of(parts), []
        for n in range(1, grid.grids):
            beside = grid.shifted(spectra, n)
            missed = _times(self.projectors[n], beside) - grid.shifted(interpolant, n)
            products = squares(missed).sum(axis=2) * squares(beside).sum(axis=1)
            misses.append(np.sqrt(products).sum(axis=-1))
        missed = MISFIT_MARGIN * np.max(misses, axis=0) + self.doubts @ squares(u).sum(axis=1).T
        return [*values.sum(axis=-1) / grid.size, *missed / grid.size, 0 * missed[0]]


def _as_matrix(triangle: np.ndarray) -> np.ndarray:
    """The full matrices, with their two axes in front."""
    return np.ascontiguousarray(np.moveaxis(full(triangle), (-2, -1), (0, 1)))


def _times(matrices: np.ndarray, u: np.ndarray) -> np.ndarray:
    """From `(surfaces, surfaces, levels, points)` and `(waves, surfaces, points)`, by the level."""
    return sum(matrices[:, j].swapaxes(0, 1)[:, None] * u[:, j, None] for j in range(u.shape[1]))  # type: ignore[return-value]
