"""The strength of an absorbing layer, and what it returns of a plane wave.

The strength suits the momenta of the initial value, at the energy that they have in the layer. It
is a power of 2 in the layer's own units, so that the rows of a sweep share a few strengths. A wall
stands behind the layer, so what passes it comes back too.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from jaxschro.problem.box import Span
from jaxschro.problem.configuration import Configuration
from jaxschro.problem.layers import POWER
from jaxschro.shapes import Scalar
from jaxschro.space.grid import Grid

RADIANS = np.geomspace(0.02, 1e9, 256)  # across a layer, at which its response is tabulated
_SLABS = 160  # of constant potential, into which a layer is cut
_MOST_RADIANS = 300  # that the slabs resolve; faster waves scale from there
_WEAKEST, _STRONGEST = 5, 700  # times the mean radians: the strengths that are tried
_FEWEST_POINTS, _MOST_POINTS = 256, 2**16  # of the Fourier transform
_NOTHING = 1e-14  # of the largest density, in space or in momentum
_NUDGE = 1e-7  # of the distance between two points, over which the slope of the phase is taken
_FEW_ARRIVE = 1e-8  # of the mass; then only a drive or a source can send anything to a layer
_ARRIVALS = np.linspace(0.4, 1.4, 11)[:, None]  # parts of the mean speed, straight into a layer

PotentialSampler = Callable[[np.ndarray], np.ndarray]  # its places' last axis stands for the rows
InitialSampler = Callable[[np.ndarray, np.ndarray], np.ndarray]  # at some places, for some rows


class Layer(NamedTuple):
    width: float
    strength: Any  # of -Im g, at the wall; it may have an entry for each row


def rung_of(layer: Layer, alpha: Scalar) -> np.ndarray:
    """The power of 2 that is nearest to the strength, in the layer's own units."""
    return np.round(np.log2(layer.strength * layer.width**2 / alpha))


def layer_strengths(
    row: Configuration,
    alpha: Scalar,
    ends: np.ndarray,
    *,
    initial: InitialSampler,
    g: PotentialSampler,
    grid: Grid,
) -> np.ndarray:
    """As `(sides, rows)`, for rows that share `row`'s domain and layers and end at these times.

    `g` is the potential at the start. `grid` resolves the size of the initial values, and on one
    grid no row's strength depends on the others.
    """
    x, alphas = np.ravel(grid.x), np.broadcast_to(alpha, ends.shape)
    samples = initial(x, np.arange(ends.size))
    density = np.ravel(grid.weights)[:, None] * abs(samples) ** 2
    has_mass = density.sum(axis=0) > 0
    density = np.where(has_mass, density / np.where(has_mass, density.sum(axis=0), 1), 1 / x.size)
    centre, mean_g = x @ density, (density * g(x[:, None]).real).sum(axis=0)
    spread = has_mass * np.sqrt(np.abs((density * (x[:, None] - centre) ** 2).sum(axis=0)))
    edges, widths = edges_of(row)[:, None], np.array(row.absorber)[:, None]
    gains = (mean_g - g(edges).real) / alphas
    slowest = np.maximum(abs(centre - edges) - 3 * spread, widths / 2) / (2 * alphas * ends)
    strengths = np.zeros((2, ends.size))
    for rows, wavenumbers, weights in _spectra(initial, x, samples, density):
        for side in np.flatnonzero(widths):
            width, least = widths[side, 0], slowest[side, rows]
            at_edge = np.sqrt(np.maximum(np.nan_to_num(wavenumbers**2 + gains[side, rows]), 0))
            arriving = weights * (np.maximum(at_edge, abs(wavenumbers)) >= least)
            arriving *= at_edge > least / 4
            is_guess = ~(arriving.sum(axis=0) >= _FEW_ARRIVE)
            at_edge = np.where(is_guess, least * np.geomspace(1, 8, len(at_edge))[:, None], at_edge)
            best = _best_strengths(width * at_edge, np.where(is_guess, 1, arriving))
            strengths[side, rows] = best * alphas[rows] / width**2
    if row.periodic:  # they meet at the seam, where a jump would be costly
        strengths = strengths.max(axis=0) * (strengths > 0)
    return strengths


def strengths_for_energies(
    row: Configuration, alphas: np.ndarray, ends: np.ndarray, energies: np.ndarray
) -> np.ndarray:
    """Likewise with several axes, where a wave may arrive at any angle.

    `energies` are the kinetic ones at the layers' edges, in units of `g`, as `(sides, rows)`.
    """
    strengths = np.zeros((len(row.spans), 2, ends.size))
    for axis, (span, alpha) in enumerate(zip(row.spans, alphas, strict=True)):
        slowest = np.ptp(span.cuts) / 2 / (2 * alpha * ends)  # that comes from the middle in time
        for side in np.flatnonzero(span.absorber):
            width, energy = span.absorber[side], np.nan_to_num(energies[2 * axis + side])
            radians = width * _ARRIVALS * np.maximum(np.sqrt(energy.clip(0) / alpha), slowest)
            best = _best_strengths(radians, np.ones_like(radians))
            strengths[axis, side] = best * alpha / width**2
        if span.periodic:
            strengths[axis] = strengths[axis].max(axis=0) * (strengths[axis] > 0)
    return strengths.reshape(energies.shape)


def edges_of(row: Configuration | Span) -> np.ndarray:
    """Where the two layers begin."""
    return np.array([row.cuts[0] + row.absorber[0], row.cuts[-1] - row.absorber[1]])


@cache
def returned_amplitude(strength: float) -> np.ndarray:
    """What `u'' + (radians² + i strength s³) u = 0` returns from a wall at 1, at `RADIANS`."""
    excess = np.maximum(RADIANS / _MOST_RADIANS, 1)
    radians, depths = RADIANS / excess, (np.arange(_SLABS, 0, -1)[:, None] - 0.5) / _SLABS
    local = np.sqrt(radians**2 + 1j * strength / excess * depths**POWER)
    tangents = np.tan(local / _SLABS)
    ratio = np.zeros(radians.size, complex)  # -u / u'
    for above, below in zip(tangents / local, tangents * local, strict=True):
        ratio = (ratio + above) / (1 - ratio * below)
    return (1j * radians * ratio + 1) / (1j * radians * ratio - 1)


def _best_strengths(radians: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The strengths that return the least, in the layer's units. It takes `(waves, rows)`."""
    weights, count = weights / weights.sum(axis=0), weights.shape[1]
    bins = np.searchsorted(np.sqrt(RADIANS[1:] * RADIANS[:-1]), radians) * count + np.arange(count)
    binned = np.bincount(bins.ravel(), weights.ravel(), RADIANS.size * count).reshape(-1, count)
    low, high = (np.log2(factor * (RADIANS @ binned)) for factor in (_WEAKEST, _STRONGEST))
    powers = np.arange(np.floor(low.min()), high.max())[:, None]
    returned = abs(np.stack([returned_amplitude(2.0**power) for power in powers[:, 0]])) ** 2
    # Of two that return next to nothing, the weaker is the cheaper.
    score = np.where((low <= powers) & (powers <= high), returned @ binned + 1e-16 * powers, np.inf)
    return 2.0 ** powers[np.argmin(score, axis=0), 0]


def _spectra(
    initial: InitialSampler, x: np.ndarray, samples: np.ndarray, density: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yields rows with their wavenumbers and the weights of those.

    They come from a Fourier transform about the mean wavenumber, so a fast carrier costs nothing.
    """
    is_filled = density > _NOTHING * density.max(axis=0)
    starts, ends = x[is_filled.argmax(axis=0)], x[::-1][is_filled[::-1].argmax(axis=0)]
    lengths = np.where(ends > starts, ends - starts, np.ptp(x))
    step = max(_NUDGE * np.median(np.diff(x)), 2 * np.spacing(abs(x).max()))
    local = np.angle(initial(x + step, np.arange(starts.size)) * samples.conj()) / step
    means = (density * local).sum(axis=0)
    spreads = np.nan_to_num(np.sqrt((density * (local - means) ** 2).sum(axis=0)))
    counts = 2 ** np.ceil(np.log2(np.clip(4 * spreads * lengths, _FEWEST_POINTS, _MOST_POINTS)))
    windows, which = np.unique(np.stack([starts, lengths, counts], 1), axis=0, return_inverse=True)
    for number, (start, length, count) in enumerate(windows):
        rows, points = np.flatnonzero(which == number), int(count)
        y, spacing = np.linspace(start, start + length, points, retstep=True)
        slow = initial(y, rows) * np.exp(-1j * means[rows] * y[:, None])
        weights = abs(np.fft.fft(slow, 4 * points, axis=0)) ** 2
        weights *= weights > _NOTHING * weights.max(axis=0)
        wavenumbers = means[rows] + 2 * np.pi * np.fft.fftfreq(4 * points, spacing)[:, None]
        yield rows, wavenumbers, weights / (weights.sum(axis=0) + 1e-300)
