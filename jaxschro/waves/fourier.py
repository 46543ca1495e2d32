"""Saved waves as sums of sines or of plane waves.

Most integrals are sums over a grid of more than twice the size, which holds the density exactly. A
weight that is too rough for that grid is integrated with the waves' splines instead.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from jaxschro.backend.arrays import phase_factor
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.rounding import UNIT_ROUNDOFF
from jaxschro.problem.problem import Problem
from jaxschro.problem.rows import Places, Rows, in_tiles
from jaxschro.space.fourier_grid import (
    MISFIT_MARGIN,
    FourierGrid,
    fourier_grid,
    regridded,
    size_for,
    spectrum_of,
    squares,
    values_of,
    wavenumbers_of,
)
from jaxschro.space.fourier_spline import spline_of
from jaxschro.space.wave import Wave
from jaxschro.waves.bundle import Bundle
from jaxschro.waves.bundled import BundledWaves
from jaxschro.waves.integrals import bar_of_expectation, is_spoilt
from jaxschro.waves.interface import EVERY, Box, Populations, Weight
from jaxschro.waves.populations import populations_of

_AT_ONCE = 2**16  # values, so that they stay in the cache
_MOST_BUNDLED = 4_000_000  # coefficients of splines, which bounds the memory
_MISFIT_SHARE = 0.05  # of a bar, which the grid's misfit of a weight may take
_WITHOUT_BOUND = 1e-7  # of the norm, which stands for the bound of a row that has none
_LOOSEST = 1e-4  # of the norm. Under a larger bound the wave may still be far more accurate.
_ROUNDING = 64 * UNIT_ROUNDOFF  # of the sum of a grid's terms, with the transforms before it


@dataclass(frozen=True, eq=False)
class FourierWaves(BundledWaves):
    amplitudes: np.ndarray  # (rows, times, surfaces, modes), of functions that are orthonormal
    domain: tuple[float, float]
    periodic: bool
    fineness: int  # of their splines, whose distance from them is in the rows' bounds
    is_coupled: bool = False

    @property
    def surfaces(self) -> int:
        return self.amplitudes.shape[2] * self.is_coupled

    @property
    def wave_size(self) -> int:
        return self.fineness * self.amplitudes.shape[-1]

    def part(self, rows: Places = EVERY, times: Places = EVERY) -> Self:
        amplitudes = self.amplitudes[:, times][rows]
        return replace(self, times=self.times[:, times][rows], amplitudes=amplitudes)

    def on_surface(self, surface: int) -> Self:
        amplitudes = self.amplitudes[:, :, surface : surface + 1]
        return replace(self, amplitudes=amplitudes, is_coupled=False)

    def wave(self, row: int, time: int) -> Wave:
        return self._spline(self.amplitudes[row, time, EVERY if self.is_coupled else 0])

    def sampled(self, places: Sequence[np.ndarray]) -> tuple[np.ndarray, Sequence[np.ndarray]]:
        (x,), tiles = places, in_tiles(np.arange(self.times.size), _MOST_BUNDLED // self.wave_size)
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

        mesh = self.wave(0, 0)
        return populations_of(problem, rows, self.times, mesh, splines_of, self._masses, bounds)

    def moments(self) -> np.ndarray:
        grid, length = self._grid, self.domain[1] - self.domain[0]
        wavenumbers = wavenumbers_of(self.amplitudes.shape[-1], self.periodic)
        power = squares(self.amplitudes[:, :, 0])
        mean = power @ wavenumbers
        if not self.periodic:  # A sine holds both directions, so the current must tell.
            slope, weights = grid.odd(1j * grid.wavenumbers), _box(grid, 0, 1, odd=True)
            (mean,) = self._summed(
                lambda u, spectra: [(u.conj() * values_of(slope(spectra))).imag @ weights]
            )
        return np.array([power.sum(axis=-1), mean / length, power @ (wavenumbers / length) ** 2])

    def masses(self, box: Box, bounds: np.ndarray) -> np.ndarray:
        (ends,), (left, right) = box, self.domain
        start, end = np.clip((np.array(ends) - left) / (right - left), 0, 1)
        weights = _box(self._grid, start, end)
        (masses,) = self._summed(lambda u, _: [squares(u) @ weights])
        lost = _ROUNDING * self._masses * (start < end)
        if (rows := np.flatnonzero(is_spoilt(masses, lost, self._scales(bounds)).any(axis=1))).size:
            masses[rows] = BundledWaves.masses(self.part(rows), box, bounds[rows])
        return masses.clip(0)

    def potential_energies_at_once(self, potential: Formula, rows: Rows) -> np.ndarray:
        """The run has resolved the potential wherever the waves are."""
        potential = Formula(
            potential.tree({name: rows.first.values[name] for name in potential.single_names})
        )
        values = {
            name: rows.values[name].repeat(self.times.shape[1])
            for name in potential.names - {"x", "t"}
        }
        values |= {"t": self.times.ravel()}
        grid, energies = fourier_grid(self.amplitudes.shape[-1], self.periodic), []
        for some in in_tiles(np.arange(self.times.size), _AT_ONCE // grid.size):
            given = {name: column[some, None] for name, column in values.items()}
            samples = potential.evaluate(np, given | {"x": self._x_of(grid)[0]}).real
            energies.append((squares(grid.values(self._flat[some, 0])) * samples).mean(axis=1))
        return np.concatenate(energies).reshape(self.times.shape)

    def outline(self) -> tuple[np.ndarray, np.ndarray]:
        grid = fourier_grid(self.amplitudes.shape[-1], self.periodic)
        tiles = in_tiles(np.arange(self.times.size), _AT_ONCE // grid.size)
        densities = [squares(grid.values(self._flat[some, 0])).max(axis=0) for some in tiles]
        return self._x_of(grid)[0], np.max(densities, axis=0) / grid.size

    def expectations(self, weight: Weight, bounds: np.ndarray) -> Sequence[np.ndarray]:
        """The grid's sum is the product of `u` with the interpolant of `weight u`."""
        if not self._resolves(weight):
            return super().expectations(weight, bounds)
        grid, samples = self._grid, weight.at(self._x)
        doubt = weight.rounding_at(self._x[0]) + _ROUNDING * abs(samples[0])

        def sums(u: np.ndarray, spectra: np.ndarray) -> list[np.ndarray]:
            missed = samples[1:, None] * grid.shifted(spectra) - grid.shifted(
                spectrum_of(samples[0] * u)
            )
            forms = squares(u) @ np.transpose([samples[0], samples[0] ** 2, doubt**2])
            return [*forms.T / grid.size, squares(missed).mean(axis=-1).max(axis=0)]

        values, *squared = self._summed(sums)
        (weighted, rounded, misfit), norms = np.sqrt(squared), np.sqrt(self._masses)
        peak = max(abs(samples).max(), np.nanmax(abs(weight.at(weight.tame))))
        misfit = MISFIT_MARGIN * misfit + rounded
        bars = bar_of_expectation(weighted + misfit, peak, bounds[:, None]) + misfit * norms
        is_close = (misfit - 2 * rounded) * norms <= _MISFIT_SHARE * weighted * self._scales(bounds)
        return self._mended([values, bars], is_close, BundledWaves.expectations, weight, bounds)

    def overlaps(self, state: Weight, bounds: np.ndarray) -> Sequence[np.ndarray]:
        if not self._resolves(state):
            return super().overlaps(state, bounds)
        grid, root = self._grid, np.sqrt(self.domain[1] - self.domain[0])
        samples, *beside = root * grid.signs * state.at(self._x)
        size, rounded, misfit = (
            np.sqrt(squares(np.atleast_1d(part)).mean(axis=-1).max())
            for part in (
                samples,
                root * state.rounding_at(self._x[0]),
                np.array(beside) - grid.shifted(spectrum_of(samples)),
            )
        )
        amplitudes = regridded(
            np.asarray(grid.amplitudes(samples)), self.amplitudes.shape[-1], self.periodic
        )
        values, norms = self.amplitudes[:, :, 0] @ amplitudes.conj(), np.sqrt(self._masses)
        error = state.error + MISFIT_MARGIN * misfit + rounded + _ROUNDING * size
        bars = size * bounds[:, None] + error * (norms + bounds[:, None])
        is_close = misfit * norms <= _MISFIT_SHARE * size * self._scales(bounds)
        return self._mended([values, bars], is_close, BundledWaves.overlaps, state, bounds)

    def _mended(
        self,
        found: list[np.ndarray],
        is_close: np.ndarray,
        by_splines: Callable[..., Sequence[np.ndarray]],
        weight: Weight,
        bounds: np.ndarray,
    ) -> list[np.ndarray]:
        if (rows := np.flatnonzero(~is_close.all(axis=1))).size:
            found[0][rows], found[1][rows] = by_splines(self.part(rows), weight, bounds[rows])
        return found

    def _resolves(self, weight: Weight) -> bool:
        """No feature of the weight fits between the places of the grid."""
        cell = (self.domain[1] - self.domain[0]) / self._grid.size
        return cell <= np.diff(weight.tame).min()

    def _summed(self, sums: Callable[[np.ndarray, np.ndarray], list[np.ndarray]]) -> np.ndarray:
        """Each of the `sums` of the waves' values and spectra on the grid, as `(rows, times)`."""
        grid, parts = self._grid, []
        for some in in_tiles(np.arange(self.times.size), _AT_ONCE // grid.size):
            spectra = grid.to_spectrum(regridded(self._flat[some, 0], grid.size, self.periodic))
            parts.append(sums(np.asarray(values_of(spectra)), np.asarray(spectra)))
        return np.concatenate(parts, axis=1).reshape(-1, *self.times.shape)

    def _scales(self, bounds: np.ndarray) -> np.ndarray:
        norms, bounds = np.sqrt(self._masses), bounds[:, None]
        return np.where(np.isnan(bounds), _WITHOUT_BOUND * norms, np.fmin(bounds, _LOOSEST * norms))

    def _spline(self, amplitudes: np.ndarray) -> Wave:
        return spline_of(amplitudes, self.domain, self.periodic, self.fineness)

    @property
    def _grid(self) -> FourierGrid:
        return fourier_grid(int(size_for(2 * self.amplitudes.shape[-1] + 1)), self.periodic)

    @property
    def _x(self) -> np.ndarray:
        return self._x_of(self._grid)

    def _x_of(self, grid: FourierGrid) -> np.ndarray:
        return self.domain[0] + (self.domain[1] - self.domain[0]) * np.asarray(grid.places)

    @cached_property
    def _flat(self) -> np.ndarray:
        return self.amplitudes.reshape(-1, *self.amplitudes.shape[2:])

    @cached_property
    def _masses(self) -> np.ndarray:
        return np.vecdot(self.amplitudes, self.amplitudes).real.sum(axis=2)

    def as_data(self, keep: Callable[[Any], str]) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)} | {
            "kind": "fourier"
        }

    @classmethod
    def from_data(cls, data: Mapping[str, Any], fetch: Callable[[str], Any]) -> Self:
        names = "times", "amplitudes", "periodic", "fineness", "is_coupled"
        return cls(domain=tuple(data["domain"]), **{name: data[name] for name in names})


def _box(grid: FourierGrid, start: float, end: float, *, odd: bool = False) -> np.ndarray:
    """Weights at the grid's places that integrate a density exactly over a part of the domain.

    Between walls a density is a sum of cosines; if it is `odd`, like a current, of sines.
    """
    modes = np.arange((grid.size + 1) // 2 if grid.periodic else grid.size)
    wavenumbers = (2 if grid.periodic else 1) * np.pi * modes
    integrals = phase_factor(-wavenumbers * (start + end) / 2)
    integrals *= (end - start) * np.sinc(wavenumbers * (end - start) / (2 * np.pi))
    if not grid.periodic:
        integrals = 1j * integrals.imag if odd else integrals.real
    spectrum = np.zeros(grid.size, complex)
    spectrum[modes] = (
        integrals * np.where(modes, 2, 1) * phase_factor(wavenumbers / (2 * grid.size))
    )
    return np.asarray(values_of(spectrum)).real / grid.size
