"""A grid of sines or of plane waves on the unit interval, for the host and for compiled code.

The *amplitudes* of a wave belong to the orthonormal functions `√2 sin(πms)` for `m = 1 … N` between
walls, and to `exp(2πims)` for `-N/2 ≤ m < N/2` on a ring. Mode `m` stands at the index `m mod N`.

A wave's *values* are those at the middles of the `N` cells. Between walls they are taken from its
odd extension, at `s = (2j + 1/2) / N`, so that one plain FFT gives their *spectrum*. An entry of
that mixes the modes `m` and `N - m`, and a function of the wavenumber acts on the two together.
All three kinds of array have the grid along their last axis.
"""

from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxschro.backend.arrays import namespace, phase_factor
from jaxschro.backend.structs import static, struct
from jaxschro.shapes import Array

# Of a cell: the golden section, whose multiples keep clear of whole cells, and twice that. One
# shift alone can miss a lattice whose period is a cell.
_SHIFTS = 0.381966, 0.763932
# The larger norm of an interpolant's misfit on the shifted grids is multiplied by this.
MISFIT_MARGIN = 2.0
_SHORT = (
    1024  # Up to this size NumPy's quicker call counts for more than the plans that SciPy keeps.
)
_SIZES_PER_OCTAVE, SMALLEST = 4, 16

AnyArray = TypeVar("AnyArray", bound=Array)  # What comes from the host stays there.


class Multiplier(NamedTuple):
    """Acts on a spectrum. Between walls, each entry also takes a part of its mirror image."""

    direct: Array
    crossed: Array | None = None

    def at(self, index: Any) -> "Multiplier":
        return Multiplier(self.direct[index], None if self.crossed is None else self.crossed[index])

    def __call__(self, spectrum: AnyArray) -> AnyArray:
        result: Any = self.direct * spectrum
        if self.crossed is not None:
            result += self.crossed * _mirrored(spectrum)
        return result


@struct
class FourierGrid:
    periodic: bool = static()
    places: Array  # (3, size): those of the values, and those of the shifted grids
    signs: Array  # likewise: -1 where a value is that of the mirror image
    wavenumbers: Array  # of the amplitudes
    twist: Array
    shifts: tuple[Multiplier, ...]  # onto the shifted grids
    to_amplitudes: Multiplier
    to_spectrum: Multiplier

    @property
    def size(self) -> int:
        return self.wavenumbers.size

    def multiplier(self, factors: Array) -> Multiplier:
        """Of an even function, which has these values at the `wavenumbers`."""
        return Multiplier(factors) if self.periodic else _of_sines(factors, factors, self.twist)

    def odd(self, factors: Array) -> Multiplier:
        """Likewise of an odd function. Between walls, it turns sines into cosines."""
        return Multiplier(factors) if self.periodic else _of_sines(factors, -factors, self.twist)

    def amplitudes(self, values: AnyArray) -> AnyArray:
        return self.to_amplitudes(spectrum_of(values))

    def values(self, amplitudes: AnyArray) -> AnyArray:
        return values_of(self.to_spectrum(amplitudes))

    def shifted(self, spectrum: AnyArray) -> AnyArray:
        """The values on the shifted grids, along a new first axis."""
        return values_of(namespace(spectrum).stack([shift(spectrum) for shift in self.shifts]))


@lru_cache(maxsize=4)  # A large grid takes as much memory as a dozen waves.
def fourier_grid(size: int, periodic: bool) -> FourierGrid:
    offsets = 0.5 + np.array([0, *_SHIFTS])[:, None]
    places = ((1 if periodic else 2) * np.arange(size) + offsets) / size
    signs, wavenumbers = np.where(places > 1, -1.0, 1.0), wavenumbers_of(size, periodic)
    *shifts, turn = (np.asarray(phase_factor(wavenumbers * (s / size))) for s in (*_SHIFTS, 0.5))
    if periodic:
        multipliers = tuple(map(Multiplier, shifts)), Multiplier(turn.conj()), Multiplier(turn)
        return FourierGrid(True, places % 1, np.ones_like(signs), wavenumbers, turn, *multipliers)
    twist, turn = turn**2 / 2, turn / np.sqrt(2)
    forth, back = np.array([1j * turn.conj(), -1j * turn]), np.array([-1j * turn, turn])
    # The highest sine is its own mirror image, and is 1 at every place of the grid.
    twist[0], forth[:, 0], back[:, 0] = 0, (np.sqrt(0.5), 0), (np.sqrt(2), 0)
    onto_shifted = tuple(_of_sines(shift, shift.conj(), twist) for shift in shifts)
    multipliers = onto_shifted, Multiplier(*forth), Multiplier(*back)
    return FourierGrid(False, 1 - abs(1 - places), signs, wavenumbers, twist, *multipliers)


def modes_of(size: int, periodic: bool) -> np.ndarray:
    lowest = -(size // 2) if periodic else 1
    return (np.arange(size) - lowest) % size + lowest


def wavenumbers_of(size: int, periodic: bool) -> np.ndarray:
    """They reach about π times the size."""
    return (2 if periodic else 1) * np.pi * modes_of(size, periodic)


def regridded(amplitudes: np.ndarray, size: int, periodic: bool) -> np.ndarray:
    """The same wave on a larger grid, or its projection onto a smaller one."""
    if size == (old := amplitudes.shape[-1]):
        return amplitudes
    shared = modes_of(min(size, old), periodic)
    result = np.zeros((*amplitudes.shape[:-1], size), complex)
    result[..., shared % size] = amplitudes[..., shared % old]
    return result


def size_for(least: Any) -> np.ndarray:
    """The next of 4, 5, 6 and 7 times a power of 2. So few sizes let rows share their grids."""
    least = np.clip(np.nan_to_num(least), SMALLEST, 2.0**60)
    unit = 2 ** np.floor(np.log2(least / _SIZES_PER_OCTAVE))
    return (np.ceil(least / unit) * unit).astype(int)


def spectrum_of(values: AnyArray) -> AnyArray:
    return _transforms(values).fft(values, norm="forward")


def values_of(spectrum: AnyArray) -> AnyArray:
    return _transforms(spectrum).ifft(spectrum, norm="forward")


def squares(array: AnyArray) -> AnyArray:
    result: Any = array.real**2 + array.imag**2
    return result


def _transforms(array: Array) -> Any:
    if (xp := namespace(array)) is not np or array.shape[-1] <= _SHORT:
        return xp.fft
    import scipy.fft

    return scipy.fft


def _of_sines(forwards: Array, backwards: Array, twist: Array) -> Multiplier:
    """From a function's values at the wavenumbers and at their negatives."""
    backwards = _mirrored(backwards)
    return Multiplier((forwards + backwards) * 0.5, (backwards - forwards) * twist)


def _mirrored(spectrum: AnyArray) -> AnyArray:
    return namespace(spectrum).concatenate([spectrum[..., :1], spectrum[..., :0:-1]], axis=-1)
