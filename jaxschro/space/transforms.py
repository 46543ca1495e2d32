"""The Fourier transform of a spline that is continued by zero. It keeps the L² norm.

On a cell, a plane wave's Legendre coefficients are spherical Bessel functions. So the transform
needs no quadrature that follows the plane wave.
"""

from collections.abc import Iterator

import numpy as np

from jaxschro.space.grid import gauss_rule, legendre_values
from jaxschro.space.splines import containing_cells
from jaxschro.space.wave import Wave

# Of a plane wave that turns by up to π on a cell, so many Legendre modes leave out 1e-15.
_MODES = 16
_AT_ONCE = 1_000_000  # entries of an array, which bounds the memory


def transform(wave: Wave, wavenumbers: np.ndarray) -> np.ndarray:
    """`∫ u exp(-ikx) dx / √(2π)` as `(wavenumbers, columns)`, with the wave's frame."""
    position, carrier, angle = wave.frame
    nodes, count = np.unique(wave.nodes), wave.degree + 1
    splines, table = _moments(wave, nodes, nodes[:-1], np.diff(nodes), count)
    moments = table @ wave.coefficients.reshape(len(wave.coefficients), -1)[splines]
    widths, kinds = np.unique(np.diff(nodes), return_inverse=True)
    middles, parts = nodes[:-1] - nodes[0] + np.diff(nodes) / 2, []
    for k in np.array_split(wavenumbers - carrier, 1 + wavenumbers.size * splines.size // _AT_ONCE):
        plane = _plane_wave(np.outer(k, widths), count)[:, kinds]
        plane *= np.exp(-1j * np.outer(k, middles))[..., None]
        parts.append(np.tensordot(plane, moments) * np.exp(-1j * k * nodes[0])[:, None])
    phases = np.exp(1j * angle) * np.exp(-1j * wavenumbers * position)
    return np.concatenate(parts) * phases[:, None] / np.sqrt(2 * np.pi)


def masses_on_lattice(
    wave: Wave, ends: tuple[float, float], period: float, size: int, offset: float = 0.0
) -> Iterator[tuple[slice, np.ndarray]]:
    """The masses of the spline between `ends`, at most `period` apart, and without its frame.

    They are the squared transform times the spacing `2π / period`, at the wavenumbers
    `offset + spacing * (-size / 2 … size / 2 - 1)`. Those of the whole lattice add up to the mass.
    Each array that is yielded has these masses for some of the wave's columns.
    """
    from scipy.fft import fft, fftshift

    width, length = period / size, ends[1] - ends[0]
    # Far from the origin, absolute places would round the equal cells.
    wave = Wave(wave.nodes - ends[0], wave.coefficients, wave.periodic)
    lefts = width * np.arange(size)
    lefts = lefts[lefts < length]
    cuts = np.union1d(lefts, wave.nodes.clip(0, length))
    owners = np.searchsorted(lefts, cuts[:-1], side="right") - 1
    splines, table = _moments(wave, cuts, lefts[owners], np.full(owners.size, width), _MODES)
    firsts, turn = np.searchsorted(cuts, lefts), np.exp(-1j * offset * lefts)[:, None]
    radians = offset * width + 2 * np.pi * np.fft.fftfreq(size)
    plane = _plane_wave(radians, _MODES)
    count = max(1, _AT_ONCE // max(size, splines.size))
    for start in range(0, wave.coefficients.shape[1], count):
        some = slice(start, start + count)
        nearby = np.ascontiguousarray(wave.coefficients[:, some][splines], complex).view(float)
        total = np.zeros((size, nearby.shape[2] // 2), complex)
        for n in range(_MODES):
            moments = np.add.reduceat((table[:, n, None] @ nearby)[:, 0], firsts).view(complex)
            total += plane[:, n, None] * fft(moments * turn, size, axis=0)
        yield some, fftshift(total.real**2 + total.imag**2, axes=0) / period


def _plane_wave(radians: np.ndarray, count: int) -> np.ndarray:
    """The Legendre coefficients of `exp(-i radians (s - 1/2))` on (0, 1), along a new last axis."""
    from scipy.special import spherical_jn

    n, radians = np.arange(count), radians[..., None]
    signs = np.where(radians < 0, 1j**n, (-1j) ** n)
    return signs * np.sqrt(2 * n + 1) * spherical_jn(n, abs(radians) / 2)


def _moments(
    wave: Wave, cuts: np.ndarray, lefts: np.ndarray, widths: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """On each piece between `cuts`: its splines, and their integrals with Legendre's polynomials.

    The polynomials are those of the cell that `lefts` and `widths` give for the piece.
    """
    abscissae, weights = gauss_rule((count + wave.degree + 1) // 2)
    cells, lengths = containing_cells(wave.nodes, cuts[:-1]), np.diff(cuts)[:, None]
    offsets = (cuts[:-1] - wave.nodes[cells])[:, None] + lengths * abscissae
    (values,) = wave.tables(cells, offsets)
    places = ((cuts[:-1] - lefts)[:, None] + lengths * abscissae) / widths[:, None]
    table = (values * (lengths * weights)[:, None]) @ legendre_values(places, count)
    return cells[:, None] + np.arange(wave.degree + 1), table.swapaxes(1, 2)
