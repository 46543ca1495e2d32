"""A grid of sines or of plane waves on a unit box, with a `Line` for each axis.

Values, spectra and amplitudes hold all points of the grid along their last axis, in the order of
C. So the code that takes steps need not know the number of axes.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from jaxschro.backend.arrays import add_up, namespace
from jaxschro.backend.structs import struct
from jaxschro.coordinates import Positions, mesh_of
from jaxschro.shapes import Array
from jaxschro.space.fourier.line import AnyArray, Line, Multiplier, line_of, modes_of, transforms

Shape: TypeAlias = tuple[int, ...]  # the number of points along each axis
Rings: TypeAlias = tuple[bool, ...]  # whether each axis is periodic

# For each axis, the parts of a cell by which the shifted grids lie beside the grid. A lattice whose
# period is a cell, along any axis or diagonal, changes on one of them by 0.8 of its height.
_SHIFTS = {
    1: ((0.381966, 0.763932),),
    2: ((0.270, 0.949, 0.785), (0.046, 0.720, 0.191)),
    3: ((0.512, 0.156, 0.744, 0.006), (0.799, 0.404, 0.524, 0.056), (0.476, 0.164, 0.944, 0.612)),
}
# The largest norm of an interpolant's misfit on the shifted grids is multiplied by this.
MISFIT_MARGIN = 2.0
_TOP = 0.75  # of an axis's highest wavenumber, above which a wave crowds it
_AS_CROWDED = 0.1  # of the most crowded axis's squared norm there


@struct
class FourierGrid:
    """An axis of *grids* has the grid itself, and then the shifted ones."""

    lines: tuple[Line, ...]

    @property
    def shape(self) -> Shape:
        return tuple(line.size for line in self.lines)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def grids(self) -> int:
        return len(self.lines[0].places)

    def amplitudes(self, values: AnyArray) -> AnyArray:
        return self.to_amplitudes(self.spectrum_of(values))

    def values(self, amplitudes: AnyArray) -> AnyArray:
        return self.values_of(self.to_spectrum(amplitudes), is_spare=True)

    def to_amplitudes(self, spectrum: AnyArray) -> AnyArray:
        return self.product([line.to_amplitudes for line in self.lines], spectrum)

    def to_spectrum(self, amplitudes: AnyArray) -> AnyArray:
        return self.product([line.to_spectrum for line in self.lines], amplitudes)

    def spectrum_of(self, values: AnyArray, *, is_spare: bool = False) -> AnyArray:
        """An array that `is_spare` may be overwritten."""
        return self._transformed("fft", values, is_spare)

    def values_of(self, spectrum: AnyArray, *, is_spare: bool = False) -> AnyArray:
        return self._transformed("ifft", spectrum, is_spare)

    def shifted(self, spectrum: AnyArray, grid: int) -> AnyArray:
        """The values on a shifted grid. Those count from 1."""
        shifts = [line.shifts[grid - 1] for line in self.lines]
        return self.values_of(self.product(shifts, spectrum), is_spare=True)

    def product(self, multipliers: Sequence[Multiplier], spectrum: AnyArray) -> AnyArray:
        """Applies a product of functions, each of the wavenumber along one axis."""
        for axis, multiplier in enumerate(multipliers):
            spectrum = self.along(axis, multiplier, spectrum)
        return spectrum

    def total(self, multipliers: Sequence[Multiplier], spectrum: AnyArray) -> AnyArray:
        """Applies a sum of functions, each of the wavenumber along one axis."""
        result: Any = add_up(self.along(*pair, spectrum) for pair in enumerate(multipliers))
        return result

    def kinetic(self, factors: Array) -> list[Multiplier]:
        """The terms of `Σ factor κ²`, from a factor for each axis."""
        return [
            line.multiplier(factor * line.wavenumbers**2)
            for line, factor in zip(self.lines, factors, strict=True)
        ]

    def along(self, axis: int, multiplier: Multiplier, spectrum: AnyArray) -> AnyArray:
        if len(self.lines) == 1:
            return multiplier(spectrum)
        parts = (None if part is None else part[..., None, :, None] for part in multiplier)
        return _flat(Multiplier(*parts)(self.around(axis, spectrum), -2), 3)  # type: ignore[arg-type]

    def around(self, axis: int, array: AnyArray) -> AnyArray:
        """Gives the array three last axes: the points before this axis, along it, and after it."""
        before, size, after = self.shape[:axis], self.shape[axis], self.shape[axis + 1 :]
        result: Any = array.reshape(*array.shape[:-1], math.prod(before), size, math.prod(after))
        return result

    def marginal(self, axis: int, array: AnyArray) -> AnyArray:
        """The sum over the other axes."""
        result: Any = array if len(self.lines) == 1 else self.around(axis, array).sum(axis=(-3, -1))
        return result

    def crowding(self, power: Array) -> Array:
        """For each axis, how much of the `power` of the amplitudes lies at its top wavenumbers."""
        parts = [
            self.marginal(axis, power) @ (line.wavenumbers**2 > (_TOP * np.pi * line.size) ** 2)
            for axis, line in enumerate(self.lines)
        ]
        return namespace(power).stack(parts)

    def places(self, ends: np.ndarray, grid: Any = 0) -> Positions:
        """The places of a grid on the box with these `ends`, as a mesh."""
        return mesh_of(
            [a + (b - a) * line.places[grid] for (a, b), line in zip(ends, self.lines, strict=True)]
        )

    def place_of(self, index: Any, grid: int) -> np.ndarray:
        """The places of the points with this index, as parts of the domain along a first axis."""
        indices = np.unravel_index(index, self.shape)
        return np.array(
            [line.places[grid, at] for line, at in zip(self.lines, indices, strict=True)]
        )

    def signs(self, grid: int = 0) -> np.ndarray:
        """-1 where a value is that of a mirror image."""
        return np.asarray(outer(np.multiply, [line.signs[grid] for line in self.lines]))

    def flat(self, samples: AnyArray) -> AnyArray:
        """Joins the last axes, of which there is one for each axis of space."""
        return _flat(samples, len(self.lines))

    def _transformed(self, name: str, array: AnyArray, is_spare: bool) -> AnyArray:
        if len(self.lines) == 1:
            return getattr(transforms(array), name)(array, norm="forward")
        boxed, axes = array.reshape(-1, *self.shape), range(1, 1 + len(self.lines))
        transform = getattr(transforms(array, len(self.lines)), f"{name}n")
        options = {"overwrite_x": is_spare} if namespace(array) is np else {}
        return transform(boxed, axes=tuple(axes), norm="forward", **options).reshape(array.shape)


@lru_cache(maxsize=4)  # A long line takes as much memory as a dozen waves.
def fourier_grid(shape: Shape, rings: Rings) -> FourierGrid:
    return FourierGrid(tuple(map(line_of, map(int, shape), rings, _SHIFTS[len(shape)])))


def outer(join: Callable[[Any, Any], Any], parts: Sequence[Array]) -> Array:
    """At all points of a grid, from a part along each axis. Their earlier axes broadcast."""
    whole, *others = parts
    for part in others:
        whole = _flat(join(whole[..., None], part[..., None, :]), 2)
    return whole


def most_crowded(crowding: np.ndarray) -> np.ndarray:
    """Which axes should get more points."""
    return ~(crowding < _AS_CROWDED * crowding.max(axis=0))


def regridded(amplitudes: np.ndarray, old: Shape, new: Shape, rings: Rings) -> np.ndarray:
    """The same wave on a larger grid, or its projection onto a smaller one."""
    if old == new:
        return amplitudes
    shared, lead = list(map(modes_of, np.minimum(old, new), rings)), amplitudes.shape[:-1]

    def indices(shape: Shape) -> Any:
        return ..., *np.ix_(*map(np.mod, shared, shape))

    result = np.zeros((*lead, *new), complex)
    result[indices(new)] = amplitudes.reshape(*lead, *old)[indices(old)]
    return _flat(result, len(new))


def _flat(array: AnyArray, axes: int) -> AnyArray:
    result: Any = array.reshape(*array.shape[:-axes], math.prod(array.shape[-axes:]))
    return result
