"""The strength of an absorbing layer, and what it returns of a plane wave.

The strength suits the momenta of the initial value, at the energy that they have in the layer. It
is a power of 2 in the layer's own units, so that the rows of a sweep share a few strengths. A wall
stands behind the layer, so what passes it comes back too.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxschro.problem.configuration import Configuration
from jaxschro.problem.layers import POWER
from jaxschro.space.grid import Grid

RADIANS = np.geomspace(0.02, 1e9, 256)  # across a layer, at which its response is tabulated
_SLABS = 160  # of constant potential, into which a layer is cut
_MOST_RADIANS = 300  # that the slabs resolve; faster waves scale from there
_WEAKEST, _STRONGEST = 5, 700  # times the mean radians: the strengths that are tried
_FEWEST_POINTS, _MOST_POINTS = 256, 2**16  # of the Fourier transform
_NOTHING = 1e-14  # of the largest density, in space or in momentum
_FEW_ARRIVE = 1e-8  # of the mass; then only a drive or a source can send anything to a layer

Sampler = Callable[[np.ndarray], np.ndarray]  # its values have a last axis of rows


class Layer(NamedTuple):
    width: float
    strength: float  # of -Im g, at the wall


def layer_strengths(
    row: Configuration, alpha: float, ends: np.ndarray, initial: Sampler, g: Sampler, grid: Grid
) -> np.ndarray:
    """As `(sides, rows)`, for rows that share `row`'s domain and layers and end at these times.

    `g` is the potential at the start, at places whose last axis stands for the rows. `grid`
    resolves the size of the initial values.
    """
    x = np.ravel(grid.x)
    density = np.ravel(grid.weights)[:, None] * abs(initial(x)) ** 2
    has_mass = density.sum(axis=0) > 0
    density = np.where(has_mass, density / np.where(has_mass, density.sum(axis=0), 1), 1 / x.size)
    centre, mean_g = x @ density, (density * g(x[:, None]).real).sum(axis=0)
    spread = has_mass * np.sqrt(np.abs((density * (x[:, None] - centre) ** 2).sum(axis=0)))
    wavenumbers, weights = _spectrum(initial, x, density)
    strengths = np.zeros((2, centre.size))
    for side, (width, edge) in enumerate(zip(row.absorber, edges_of(row), strict=True)):
        kinetic = wavenumbers**2 + (mean_g - g(np.array([edge])).real) / alpha
        at_edge = np.sqrt(np.maximum(np.nan_to_num(kinetic), 0))
        slowest = np.maximum(abs(centre - edge) - 3 * spread, width / 2) / (2 * alpha * ends)
        arriving = weights * (np.maximum(at_edge, abs(wavenumbers)) >= slowest)
        arriving *= at_edge > slowest / 4
        is_guess = ~(arriving.sum(axis=0) >= _FEW_ARRIVE)
        at_edge = np.where(is_guess, slowest * np.geomspace(1, 8, len(at_edge))[:, None], at_edge)
        if width:
            best = _best_strengths(width * at_edge, np.where(is_guess, 1, arriving))
            strengths[side] = best * alpha / width**2
    if row.periodic:  # they meet at the seam, where a jump would be costly
        strengths = strengths.max(axis=0) * (strengths > 0)
    return strengths


def edges_of(row: Configuration) -> np.ndarray:
    """Where the two layers begin."""
    return np.array([row.cuts[0] + row.absorber[0], row.cuts[-1] - row.absorber[1]])


@cache
def returned_amplitude(strength: float) -> np.ndarray:
    """Of `u'' + (radians² + i strength s³) u = 0` from 0 to a wall at 1, at `RADIANS`."""
    excess = np.maximum(RADIANS / _MOST_RADIANS, 1)
    radians, depths = RADIANS / excess, (np.arange(_SLABS, 0, -1)[:, None] - 0.5) / _SLABS
    local = np.sqrt(radians**2 + 1j * strength / excess * depths**POWER)
    tangents = np.tan(local / _SLABS)
    ratio = np.zeros(radians.size, complex)  # -u / u'
    for above, below in zip(tangents / local, tangents * local, strict=True):
        ratio = (ratio + above) / (1 - ratio * below)
    return (1j * radians * ratio + 1) / (1j * radians * ratio - 1)


def _best_strengths(radians: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Those that return the least, in the layer's own units. Both arrays are `(waves, rows)`."""
    weights, count = weights / weights.sum(axis=0), weights.shape[1]
    bins = np.searchsorted(np.sqrt(RADIANS[1:] * RADIANS[:-1]), radians) * count + np.arange(count)
    binned = np.bincount(bins.ravel(), weights.ravel(), RADIANS.size * count).reshape(-1, count)
    low, high = (np.log2(factor * (RADIANS @ binned)) for factor in (_WEAKEST, _STRONGEST))
    powers = np.arange(np.floor(low.min()), high.max())[:, None]
    returned = abs(np.stack([returned_amplitude(2.0**power) for power in powers[:, 0]])) ** 2
    # Of two that return next to nothing, the weaker is the cheaper.
    score = np.where((low <= powers) & (powers <= high), returned @ binned + 1e-16 * powers, np.inf)
    return 2.0 ** powers[np.argmin(score, axis=0), 0]


def _spectrum(
    initial: Sampler, x: np.ndarray, density: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By a Fourier transform about the mean wavenumber, so that a fast carrier costs nothing."""
    start, end = x[(density > _NOTHING * density.max(axis=0)).any(axis=1)][[0, -1]]
    length = float(end - start) or float(np.ptp(x))
    step = max(1e-9 * length, 2 * np.spacing(abs(x).max()))
    local = np.angle(initial(x + step) * initial(x).conj()) / step
    mean = (density * local).sum(axis=0)
    spread = np.sqrt((density * (local - mean) ** 2).sum(axis=0)).max()
    points = 2 ** int(np.ceil(np.log2(np.clip(4 * spread * length, _FEWEST_POINTS, _MOST_POINTS))))
    y, spacing = np.linspace(start, start + length, points, retstep=True)
    weights = abs(np.fft.fft(initial(y) * np.exp(-1j * mean * y[:, None]), 4 * points, axis=0)) ** 2
    weights *= weights > _NOTHING * weights.max(axis=0)
    wavenumbers = mean + 2 * np.pi * np.fft.fftfreq(4 * points, spacing)[:, None]
    return wavenumbers, weights / (weights.sum(axis=0) + 1e-300)
