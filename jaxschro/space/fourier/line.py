"""One axis of a Fourier grid: sines or plane waves on the unit interval.

The *amplitudes* of a wave belong to the orthonormal functions `√2 sin(πms)` for `m = 1 … N` between
walls, and to `exp(2πims)` for `-N/2 ≤ m < N/2` on a ring. Mode `m` stands at the index `m mod N`.

A wave's *values* are those at the middles of the `N` cells. Between walls they are taken from its
odd extension, at `s = (2j + 1/2) / N`, so that one plain FFT gives their *spectrum*. An entry of
that mixes the modes `m` and `N - m`, and a function of the wavenumber acts on the two together.
All three kinds of array have the line along their last axis.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxschro.backend.arrays import namespace, phase_factor
from jaxschro.backend.structs import static, struct
from jaxschro.shapes import Array

_SHORT = 1024  # Up to this size NumPy's quicker call counts for more than SciPy's stored plans.
_SIZES_PER_OCTAVE, _SMALLEST = 4, 16

AnyArray = TypeVar("AnyArray", bound=Array)  # What comes from the host stays there.


class Multiplier(NamedTuple):
    """Acts on a spectrum. Between walls, each entry also takes a part of its mirror image."""

    direct: Array
    crossed: Array | None = None

    def at(self, index: Any) -> "Multiplier":
        return Multiplier(self.direct[index], None if self.crossed is None else self.crossed[index])

    def __call__(self, spectrum: AnyArray, axis: int = -1) -> AnyArray:
        result: Any = self.direct * spectrum
        if self.crossed is not None:
            result += self.crossed * _mirrored(spectrum, axis)
        return result


@struct
class Line:
    periodic: bool = static()
    places: Array  # (grids, size): those of the values, and those of the shifted grids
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
        """The multiplier of an even function, which has these values at the `wavenumbers`."""
        return Multiplier(factors) if self.periodic else _of_sines(factors, factors, self.twist)

    def odd(self, factors: Array) -> Multiplier:
        """The multiplier of an odd function. Between walls, it turns sines into cosines."""
        return Multiplier(factors) if self.periodic else _of_sines(factors, -factors, self.twist)


def line_of(size: int, periodic: bool, parts: tuple[float, ...] = ()) -> Line:
    """The shifted grids lie these `parts` of a cell beside it."""
    offsets = 0.5 + np.array([0, *parts])[:, None]
    places = ((1 if periodic else 2) * np.arange(size) + offsets) / size
    signs, wavenumbers = np.where(places > 1, -1.0, 1.0), wavenumbers_of(size, periodic)
    *shifts, turn = (np.asarray(phase_factor(wavenumbers * (s / size))) for s in (*parts, 0.5))
    if periodic:
        return Line(
            periodic=True,
            places=places % 1,
            signs=np.ones_like(signs),
            wavenumbers=wavenumbers,
            twist=turn,
            shifts=tuple(map(Multiplier, shifts)),
            to_amplitudes=Multiplier(turn.conj()),
            to_spectrum=Multiplier(turn),
        )
    twist, turn = turn**2 / 2, turn / np.sqrt(2)
    forth, back = np.array([1j * turn.conj(), -1j * turn]), np.array([-1j * turn, turn])
    # The highest sine is its own mirror image, and is 1 at every place of the grid.
    twist[0], forth[:, 0], back[:, 0] = 0, (np.sqrt(0.5), 0), (np.sqrt(2), 0)
    return Line(
        periodic=False,
        places=1 - abs(1 - places),
        signs=signs,
        wavenumbers=wavenumbers,
        twist=twist,
        shifts=tuple(_of_sines(shift, shift.conj(), twist) for shift in shifts),
        to_amplitudes=Multiplier(*forth),
        to_spectrum=Multiplier(*back),
    )


def modes_of(size: int, periodic: bool) -> np.ndarray:
    lowest = -(size // 2) if periodic else 1
    return (np.arange(size) - lowest) % size + lowest


def wavenumbers_of(size: int, periodic: bool) -> np.ndarray:
    """They reach about π times the size."""
    return (2 if periodic else 1) * np.pi * modes_of(size, periodic)


def box_weights(line: Line, start: float, end: float, *, odd: bool = False) -> np.ndarray:
    """Weights at the places, which integrate the density of half as many modes over a part exactly.

    Between walls a density is a sum of cosines; if it is `odd`, like a current, of sines.
    """
    modes = np.arange((line.size + 1) // 2 if line.periodic else line.size)
    wavenumbers = (2 if line.periodic else 1) * np.pi * modes
    integrals = phase_factor(-wavenumbers * (start + end) / 2)
    integrals *= (end - start) * np.sinc(wavenumbers * (end - start) / (2 * np.pi))
    if not line.periodic:
        integrals = 1j * integrals.imag if odd else integrals.real
    spectrum = np.zeros(line.size, complex)
    spectrum[modes] = (
        integrals * np.where(modes, 2, 1) * phase_factor(wavenumbers / (2 * line.size))
    )
    return np.asarray(values_of(spectrum)).real / line.size


def masses_of_line(start: float, end: float, amplitudes: np.ndarray, periodic: bool) -> np.ndarray:
    """The amplitudes of the wave times the indicator of a part of the line."""

    def weighted(line: Line, spectrum: np.ndarray) -> np.ndarray:
        return box_weights(line, start, end) * values_of(spectrum)

    return _projected(amplitudes, weighted, periodic=periodic)


def momenta_of_line(amplitudes: np.ndarray, periodic: bool) -> np.ndarray:
    """The amplitudes of `-i u'`. A sine holds both directions, so this mixes them."""
    if periodic:
        return amplitudes * wavenumbers_of(amplitudes.shape[-1], periodic)

    def weighted(line: Line, spectrum: np.ndarray) -> np.ndarray:
        slopes = values_of(line.odd(line.wavenumbers + 0j)(spectrum))
        return box_weights(line, 0, 1, odd=True) * slopes

    return _projected(amplitudes, weighted, periodic=periodic)


def _projected(
    amplitudes: np.ndarray, weighted: Callable[[Line, np.ndarray], np.ndarray], *, periodic: bool
) -> np.ndarray:
    """Takes the products with all modes by a rule on a line of over twice the size."""
    size = amplitudes.shape[-1]
    line, modes = line_of(int(size_for(2 * size + 1)), periodic), modes_of(size, periodic)
    padded = np.zeros((*amplitudes.shape[:-1], line.size), complex)
    padded[..., modes] = amplitudes
    spectrum = spectrum_of(weighted(line, line.to_spectrum(padded)))
    return line.size * line.to_amplitudes(spectrum)[..., modes]


def size_for(least: Any) -> np.ndarray:
    """The next of 4, 5, 6 and 7 times a power of 2. So few sizes let rows share their grids."""
    least = np.clip(np.nan_to_num(least), _SMALLEST, 2.0**60)
    unit = 2 ** np.floor(np.log2(least / _SIZES_PER_OCTAVE))
    return (np.ceil(least / unit) * unit).astype(int)


def spectrum_of(values: AnyArray) -> AnyArray:
    return transforms(values).fft(values, norm="forward")


def values_of(spectrum: AnyArray) -> AnyArray:
    return transforms(spectrum).ifft(spectrum, norm="forward")


def squares(array: AnyArray) -> AnyArray:
    result: Any = array.real**2 + array.imag**2
    return result


def transforms(array: Array, axes: int = 1) -> Any:
    """The library of FFTs that suits it."""
    if (xp := namespace(array)) is not np or (array.shape[-1] <= _SHORT and axes == 1):
        return xp.fft
    import scipy.fft

    return scipy.fft


def _of_sines(forwards: Array, backwards: Array, twist: Array) -> Multiplier:
    """From a function's values at the wavenumbers and at their negatives."""
    backwards = _mirrored(backwards)
    return Multiplier((forwards + backwards) * 0.5, (backwards - forwards) * twist)


def _mirrored(spectrum: AnyArray, axis: int = -1) -> AnyArray:
    """Puts entry `-m` in the place of entry `m`, along one of the last two axes."""
    if axis == -1:
        parts = [spectrum[..., :1], spectrum[..., :0:-1]]
    else:
        parts = [spectrum[..., :1, :], spectrum[..., :0:-1, :]]
    return namespace(spectrum).concatenate(parts, axis=axis)
