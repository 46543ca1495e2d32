"""Fourier waves of one dimension. Splines stand for them wherever their grid does not serve."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from jaxschro.problem.problem import Problem
from jaxschro.problem.rows import Rows, in_tiles
from jaxschro.space.fourier.grid import fourier_grid
from jaxschro.space.fourier.line import size_for, squares
from jaxschro.space.fourier.spline import spline_of
from jaxschro.space.wave import Wave
from jaxschro.waves.bundle import Bundle
from jaxschro.waves.bundled import BundledWaves
from jaxschro.waves.fourier import FourierWaves, Sums, expectations_on, overlaps_on
from jaxschro.waves.integrals import is_spoilt
from jaxschro.waves.interface import EVERY, Box, Populations, Weight
from jaxschro.waves.populations import SavedSplines, populations_of

_MOST_BUNDLED = 4_000_000  # coefficients of splines, which bounds the memory


@dataclass(frozen=True, eq=False)
class LineWaves(FourierWaves, BundledWaves):
    fineness: int  # of their splines, whose distance from them is in the rows' bounds

    momentum_masses = BundledWaves.momentum_masses
    potential_energies = BundledWaves.potential_energies
    rounding_of_masses = BundledWaves.rounding_of_masses

    @property
    def wave_size(self) -> int:
        return self.fineness * self.amplitudes.shape[-1]

    def wave(self, row: int, time: int) -> Wave:
        return self._spline(self.amplitudes[row, time, EVERY if self.is_coupled else 0])

    def sampled(self, places: Sequence[np.ndarray]) -> tuple[np.ndarray, Sequence[np.ndarray]]:
        (x,) = places
        tiles = self._tiles(_MOST_BUNDLED // self.wave_size)
        splines = (self._spline(self._flat[some, 0]) for some in tiles)
        both = np.concatenate([[spline(x).T, spline(x, 1).T] for spline in splines], axis=1)
        values, slopes = both.reshape(2, *self.times.shape, -1)
        return values, [slopes]

    def bundles(self) -> Iterator[tuple[int, Bundle]]:
        rows, times, _, size = self.amplitudes.shape
        for some in in_tiles(np.arange(times), _MOST_BUNDLED // (rows * self.wave_size)):
            yield some.size, Bundle(self._spline(self.amplitudes[:, some].reshape(-1, size)))

    def populations(self, problem: Problem, rows: Rows, bounds: np.ndarray) -> Populations:
        def splines_of(numbers: np.ndarray) -> np.ndarray:
            return self._spline(self._flat[numbers]).coefficients.swapaxes(0, 1)

        saved = SavedSplines(self.wave(0, 0), splines_of, self.times, self._masses)
        return populations_of(problem, rows, saved, bounds)

    def masses(self, box: Box, bounds: np.ndarray) -> np.ndarray:
        masses = super().masses(box, bounds)
        ((left, right),) = np.clip(box, *self.ends[0])
        lost = super().rounding_of_masses * (left < right)
        if (rows := np.flatnonzero(is_spoilt(masses, lost, self.scales(bounds)).any(axis=1))).size:
            masses[rows] = BundledWaves.masses(self.part(rows), box, bounds[rows]).clip(0)
        return masses

    def outline(self) -> tuple[np.ndarray, np.ndarray]:
        tiles = self._tiles(_MOST_BUNDLED // self.wave_size)
        densities = [squares(self.grid.values(self._flat[some, 0])).max(axis=0) for some in tiles]
        return self.grid.places(self.ends), np.max(densities, axis=0) / self.grid.size

    def expectations(self, weight: Weight, bounds: np.ndarray) -> Sequence[np.ndarray]:
        return self._mended(expectations_on, BundledWaves.expectations, weight, bounds)

    def overlaps(self, state: Weight, bounds: np.ndarray) -> Sequence[np.ndarray]:
        return self._mended(overlaps_on, BundledWaves.overlaps, state, bounds)

    def _mended(
        self,
        on_grid: Callable[..., Sums],
        by_splines: Callable[..., Sequence[np.ndarray]],
        weight: Weight,
        bounds: np.ndarray,
    ) -> Sequence[np.ndarray]:
        """The grid holds the density exactly. Splines take a weight that is too rough for it."""
        grid = fourier_grid((int(size_for(2 * self.shape[0] + 1)),), self.rings)
        if self.lengths[0] / grid.size > np.diff(weight.tame).min():
            return by_splines(self, weight, bounds)
        values, bars, is_close = on_grid(weight, self, grid, bounds)
        if (rows := np.flatnonzero(~is_close.all(axis=1))).size:
            values[rows], bars[rows] = by_splines(self.part(rows), weight, bounds[rows])
        return values, bars

    def _spline(self, amplitudes: np.ndarray) -> Wave:
        return spline_of(amplitudes, tuple(self.ends[0].tolist()), self.rings[0], self.fineness)
