"""Saved waves as sums of sines or of plane waves, along any number of axes.

An integral is a sum over a finer grid, whose shifted copies show what that grid misses.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np

from jaxschro.coordinates import COORDINATES, by_axis, mesh_of, named
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.rounding import UNIT_ROUNDOFF
from jaxschro.problem.problem import Problem
from jaxschro.problem.rows import Places, Rows, groups, in_tiles
from jaxschro.space.fourier.grid import (
    MISFIT_MARGIN,
    FourierGrid,
    Rings,
    Shape,
    fourier_grid,
    regridded,
)
from jaxschro.space.fourier.line import momenta_of_line, size_for, squares
from jaxschro.space.fourier.series import Series, masses_in_box, weighted_masses
from jaxschro.waves.grid_populations import Levels
from jaxschro.waves.integrals import bar_of_expectation, bar_of_mass
from jaxschro.waves.interface import EVERY, Box, MomentumMasses, Populations, Waves, Weight
from jaxschro.waves.momenta import masses_in_momentum_box

_AT_ONCE = 2**16  # values, so that they stay in the cache
_MISFIT_SHARE = 0.05  # of a bar, which the grid's misfit of a weight may take
_WITHOUT_BOUND = 1e-7  # of the norm, which stands for the bound of a row that has none
_LOOSEST = 1e-4  # of the norm. Under a larger bound the wave may still be far more accurate.
_ROUNDING = 64 * UNIT_ROUNDOFF  # of the sum of a grid's terms, with the transforms before it
# A rough weight gains little from more points, so a grid is doubled only so often, and so far.
_DOUBLINGS, _MOST_DOUBLED = 2, 2**19
_MOST_FOR_A_WEIGHT = 2**23  # points; a weight that is too narrow for so many has no bar


class Sums(NamedTuple):
    """Integrals as sums over one grid. Each ends in the axes `(rows, times)`."""

    values: np.ndarray
    bars: np.ndarray
    is_close: np.ndarray  # the grid's misfit takes little of the bar


@dataclass(frozen=True, eq=False)
class FourierWaves(Waves):
    amplitudes: np.ndarray  # (rows, times, surfaces, modes), of functions that are orthonormal
    ends: np.ndarray  # (axes, 2)
    shape: Shape
    rings: Rings
    is_coupled: bool

    @property
    def surfaces(self) -> int:
        return self.amplitudes.shape[2] * self.is_coupled

    @property
    def grid(self) -> FourierGrid:
        return fourier_grid(self.shape, self.rings)

    @property
    def lengths(self) -> np.ndarray:
        return self.ends[:, 1] - self.ends[:, 0]

    def part(self, rows: Places = EVERY, times: Places = EVERY) -> Self:
        amplitudes = self.amplitudes[:, times][rows]
        return replace(self, times=self.times[:, times][rows], amplitudes=amplitudes)

    def on_surface(self, surface: int) -> Self:
        amplitudes = self.amplitudes[:, :, surface : surface + 1]
        return replace(self, amplitudes=amplitudes, is_coupled=False)

    def wave(self, row: int, time: int) -> Any:
        return self._series(self.amplitudes[row, time, EVERY if self.is_coupled else 0])

    def sampled(self, places: Sequence[np.ndarray]) -> tuple[np.ndarray, Sequence[np.ndarray]]:
        series, x = self._series(self.amplitudes[:, :, 0]), mesh_of(places)
        return series(x), [series(x, axis) for axis in range(len(places))]

    def moments(self) -> np.ndarray:
        grid, waves, means, mean_squares = self.grid, self.amplitudes[:, :, 0], [], []
        for axis, (line, length) in enumerate(zip(grid.lines, self.lengths, strict=True)):
            weights = [momenta_of_line if n == axis else None for n in range(len(self.shape))]
            means.append(self._each(partial(weighted_masses, grid=grid, weights=weights)) / length)
            power = grid.marginal(axis, squares(waves))
            mean_squares.append(power @ (line.wavenumbers / length) ** 2)
        return np.array([squares(waves).sum(axis=-1), *means, *mean_squares])

    def masses(self, box: Box, bounds: np.ndarray) -> np.ndarray:
        parts = (np.array(box) - self.ends[:, :1]) / self.lengths[:, None]
        return self._each(partial(masses_in_box, grid=self.grid, box=parts)).clip(0)

    @property
    def rounding_of_masses(self) -> np.ndarray:
        return _ROUNDING * self._masses

    def momentum_masses(
        self, ends: np.ndarray, bounds: np.ndarray, circumference: float | None
    ) -> MomentumMasses:
        values, missed = np.zeros((2, *ends.shape[2:]))
        for region, radians in enumerate(np.moveaxis(ends, 2, 0) * self.lengths[:, None, None]):
            for alike in groups(*radians.reshape(-1, bounds.size)):
                waves, box = self.amplitudes[alike, -1, 0], radians[..., alike[0]]
                found = masses_in_momentum_box(waves, self.grid, box)
                values[region, alike], missed[region, alike] = found
        missed = missed.max(axis=0) + _ROUNDING * self._masses[:, -1]
        return MomentumMasses(values, missed, cut_off=np.zeros(bounds.size))

    def populations(self, problem: Problem, rows: Rows, bounds: np.ndarray) -> Populations:
        """Waves under the same potential share its levels."""
        diabatic = np.moveaxis(np.vecdot(self.amplitudes, self.amplitudes).real, -1, 0)
        values, bars = np.empty((2, len(diabatic) + 1, *self.times.shape))
        used = {name for entry in problem.entries.values() for name in entry.names} - COORDINATES
        columns = np.arange(self.times.shape[1])
        for times in columns[:, None] if problem.time_dependent else [columns]:
            moments = self.times[:, times[0]] if problem.time_dependent else np.zeros(len(rows))
            for alike in groups(rows.labels(used), moments):
                given = rows[alike[0]].values | {"t": self.times[alike[0], times[0]]}
                sums = partial(_of_levels, problem, given)
                found = self.part(alike, times).refined(sums, self._finer, bounds[alike])
                values[:, alike[:, None], times], bars[:, alike[:, None], times] = found
        of_surfaces = bar_of_mass(diabatic, bounds[:, None]) + _ROUNDING * diabatic
        return Populations(
            np.vstack([diabatic, values[:-1].clip(0)]),
            np.vstack([of_surfaces, bars[:-1]]),
            values[-1],
        )

    def potential_energies(self, potential: Weight) -> np.ndarray:
        return self.expectations(potential, np.full(len(self.times), np.nan))[0].real

    def potential_energies_at_once(self, potential: Formula, rows: Rows) -> np.ndarray:
        """The run has resolved the potential wherever the waves are."""
        shared = {name: rows.first.values[name] for name in potential.single_names}
        potential = Formula(potential.tree(shared))
        values = {
            name: rows.values[name].repeat(self.times.shape[1])
            for name in potential.names - COORDINATES
        }
        values |= {"t": self.times.ravel()}
        grid, energies, mesh = self.grid, [], (None,) * len(self.shape)
        for some in self._tiles(_AT_ONCE // grid.size):
            given = {name: column[some, *mesh] for name, column in values.items()}
            samples = potential.evaluate(np, given | named(grid.places(self.ends))).real
            densities = squares(grid.values(self._flat[some, 0])).reshape(-1, *self.shape)
            energies.append(grid.flat(densities * samples).mean(axis=1))
        return np.concatenate(energies).reshape(self.times.shape)

    def expectations(self, weight: Weight, bounds: np.ndarray) -> Sequence[np.ndarray]:
        return self._of_weight(expectations_on, weight, bounds)

    def overlaps(self, state: Weight, bounds: np.ndarray) -> Sequence[np.ndarray]:
        return self._of_weight(overlaps_on, state, bounds)

    def _of_weight(
        self, sums: Callable[..., Sums], weight: Weight, bounds: np.ndarray
    ) -> Sequence[np.ndarray]:
        """No feature of the weight may fit between the places of the grid."""
        shape = tuple(np.maximum(self._finer, size_for(self.lengths / weight.narrowest)).tolist())
        if math.prod(shape) > max(_MOST_FOR_A_WEIGHT, math.prod(self._finer)):
            shape, bounds = self._finer, np.nan * bounds
        return self.refined(partial(sums, weight), shape, bounds)

    def refined(
        self,
        sums: Callable[..., Sums],
        shape: Shape,
        bounds: np.ndarray,
        doublings: int = _DOUBLINGS,
    ) -> Sequence[np.ndarray]:
        values, bars, is_close = sums(self, fourier_grid(shape, self.rings), bounds)
        rows, times = (np.flatnonzero(~is_close.all(axis=other)) for other in (1, 0))
        doubled, some = tuple(2 * size for size in shape), (..., rows[:, None], times)
        if rows.size and doublings and math.prod(doubled) <= _MOST_DOUBLED:
            better = self.part(rows, times).refined(sums, doubled, bounds[rows], doublings - 1)
            values[some], bars[some] = better
        return values, bars

    @property
    def _finer(self) -> Shape:
        """A grid sums the products with all of the modes exactly only if it has more points."""
        return tuple(size_for(np.add(self.shape, 1)).tolist())

    def summed(
        self, grid: FourierGrid, sums: Callable[[np.ndarray, np.ndarray], Sequence[np.ndarray]]
    ) -> np.ndarray:
        """Each of the `sums` of the waves' values and spectra on a grid, as `(rows, times)`.

        It gets both as `(waves, surfaces, points)`.
        """
        parts = []
        for some in self._tiles(_AT_ONCE // grid.size):
            amplitudes = regridded(self._flat[some], self.shape, grid.shape, self.rings)
            spectra = grid.to_spectrum(amplitudes)
            parts.append(sums(grid.values_of(spectra), spectra))
        return np.concatenate(parts, axis=1).reshape(-1, *self.times.shape)

    def scales(self, bounds: np.ndarray) -> np.ndarray:
        """For each wave, the error that its integrals should not add much to."""
        norms, bounds = self.norms, bounds[:, None]
        return np.where(np.isnan(bounds), _WITHOUT_BOUND * norms, np.fmin(bounds, _LOOSEST * norms))

    @property
    def norms(self) -> np.ndarray:
        return np.sqrt(self._masses)

    def _tiles(self, most: int) -> list[np.ndarray]:
        """The places in `_flat` of all waves, at `most` so many at a time."""
        return in_tiles(np.arange(self.times.size), most)

    def _each(self, of_waves: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        tiles = self._tiles(_AT_ONCE // (2 * self.grid.size))
        parts = [of_waves(self._flat[some, 0]) for some in tiles]
        return np.concatenate(parts).reshape(self.times.shape)

    def _series(self, amplitudes: np.ndarray) -> Series:
        return Series(
            amplitudes.reshape(*amplitudes.shape[:-1], *self.shape), self.ends, self.rings
        )

    @cached_property
    def _flat(self) -> np.ndarray:
        return self.amplitudes.reshape(-1, *self.amplitudes.shape[2:])

    @cached_property
    def _masses(self) -> np.ndarray:
        return np.vecdot(self.amplitudes, self.amplitudes).real.sum(axis=2)

    def as_data(self, keep: Callable[[Any], str]) -> dict[str, Any]:
        kind = "fourier" if len(self.shape) == 1 else "fourier box"
        return {field.name: getattr(self, field.name) for field in fields(self)} | {"kind": kind}

    @classmethod
    def from_data(cls, data: Mapping[str, Any], fetch: Callable[[str], Any]) -> Self:
        stored: dict[str, Any] = {field.name: data[field.name] for field in fields(cls)}
        return replace(cls(**stored), shape=tuple(data["shape"]), rings=tuple(data["rings"]))


def expectations_on(
    weight: Weight, waves: FourierWaves, grid: FourierGrid, bounds: np.ndarray
) -> Sums:
    """The grid's sum is the product of `u` with the interpolant of `weight u`."""
    places = [grid.places(waves.ends, n) for n in range(grid.grids)]
    samples = [grid.flat(weight.at(x)) for x in places]
    rounding = grid.flat(np.broadcast_to(weight.rounding_at(places[0]), grid.shape))
    doubt = rounding + _ROUNDING * abs(samples[0])

    def sums(u: np.ndarray, spectra: np.ndarray) -> list[np.ndarray]:
        forms = squares(u[:, 0]) @ np.transpose([samples[0], samples[0] ** 2, doubt**2])
        weighted, misses = grid.spectrum_of(samples[0] * u), []
        for n in range(1, grid.grids):
            beside = grid.shifted(spectra, n)
            missed = abs(samples[n] * beside - grid.shifted(weighted, n))[:, 0]
            misses.append([np.vecdot(missed, missed), np.vecdot(missed, abs(beside[:, 0]))])
        return [*forms.T / grid.size, *np.max(misses, axis=0) / grid.size]

    values, *squared, miscount = waves.summed(grid, sums)
    weighted, rounded, misfit = np.sqrt(squared)
    corners = weight.at(mesh_of(by_axis(weight.tame)))
    peak = max(*(abs(part).max() for part in samples), np.nanmax(abs(corners)))
    bars = bar_of_expectation(weighted + MISFIT_MARGIN * misfit + rounded, peak, bounds[:, None])
    miscount, rounded = MISFIT_MARGIN * miscount, rounded * waves.norms
    is_close = miscount - rounded <= _MISFIT_SHARE * weighted * waves.scales(bounds)
    return Sums(values, bars + miscount + rounded, is_close)


def overlaps_on(state: Weight, waves: FourierWaves, grid: FourierGrid, bounds: np.ndarray) -> Sums:
    root = np.sqrt(waves.lengths.prod())

    def on(n: int) -> np.ndarray:
        return root * grid.signs(n) * grid.flat(state.at(grid.places(waves.ends, n)))

    def norm(values: np.ndarray) -> float:
        return np.sqrt(squares(values).mean())

    samples = on(0)
    spectrum = grid.spectrum_of(samples)
    size, rounded = norm(samples), root * norm(state.rounding_at(grid.places(waves.ends)))
    misfit = max(norm(on(n) - grid.shifted(spectrum, n)) for n in range(1, grid.grids))
    amplitudes = regridded(grid.to_amplitudes(spectrum), grid.shape, waves.shape, waves.rings)
    error = state.error + MISFIT_MARGIN * misfit + rounded + _ROUNDING * size
    return Sums(
        values=waves.amplitudes[:, :, 0] @ amplitudes.conj(),
        bars=size * bounds[:, None] + error * (waves.norms + bounds[:, None]),
        is_close=misfit * waves.norms <= _MISFIT_SHARE * size * waves.scales(bounds),
    )


def _of_levels(
    problem: Problem,
    values: Mapping[str, Any],
    waves: FourierWaves,
    grid: FourierGrid,
    bounds: np.ndarray,
) -> Sums:
    """The adiabatic populations, and then the potential energy."""
    found = waves.summed(grid, Levels(problem, values, grid, waves.ends).sums)
    sums, missed = np.split(found, 2)
    bars = bar_of_mass(sums + missed, bounds[:, None]) + missed
    return Sums(sums, bars, (missed <= bars / 2)[:-1].all(axis=0))
