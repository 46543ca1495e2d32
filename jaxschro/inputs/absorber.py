"""The strength of an absorbing layer, and what it returns of a plane wave.

The strength suits the momenta of the initial value, at the energy that they have in the layer. A
wall stands behind the layer, so what passes it comes back too.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxschro.problem.configuration import Configuration
from jaxschro.problem.layers import POWER
from jaxschro.problem.problem import Problem
from jaxschro.space.grid import Grid

_SLABS = 160
MOST_RADIANS = 150  # across a layer; faster waves scale from there
_MOST_POINTS, _BINS = 2**16, 24


class Layer(NamedTuple):
    width: float
    strength: float  # of -Im g, at the wall


def design_layers(
    problem: Problem,
    configuration: Configuration,
    initial: Callable[[np.ndarray], np.ndarray],
    grid: Grid,
) -> list[Layer]:
    """`grid` resolves the size of the initial value."""
    values, (a, *_, b), end = configuration.values, configuration.cuts, configuration.final_time
    alpha, scale = map(float, problem.coefficients(values))
    x, density = np.ravel(grid.x), np.ravel(grid.weights * abs(initial(np.asarray(grid.x))) ** 2)
    mass, potential = density.sum(), problem.data["potential"]
    if mass > 0:
        density /= mass
        support = x[density > 1e-14 * density.max()][[0, -1]]
        wavenumbers, weights = _spectrum(initial, x, density, support)
        centre, mean_g = density @ x, scale * density @ potential.sample(values, x).real
        spread = np.sqrt(density @ (x - centre) ** 2)
    else:
        wavenumbers, weights, centre, mean_g, spread = (
            np.zeros(1),
            np.zeros(1),
            (a + b) / 2,
            0.0,
            0.0,
        )
    layers = []
    for width, wall, inwards in zip(configuration.absorber, (a, b), (1, -1), strict=True):
        edge = wall + inwards * width
        at_edge = np.sqrt(
            np.maximum(
                wavenumbers**2
                + (mean_g - scale * float(potential.sample(values, edge).real)) / alpha,
                0,
            )
        )
        slowest = max(abs(centre - edge) - 3 * spread, width / 2) / (2 * alpha * end)
        arriving = (
            weights * (np.maximum(at_edge, abs(wavenumbers)) >= slowest) * (at_edge > slowest / 4)
        )
        if arriving.sum() < 1e-8:  # only a drive or a source can send anything there
            at_edge, arriving = slowest * np.geomspace(1, 8, _BINS), np.ones(_BINS)
        layers.append(_best_layer(width, alpha, at_edge, arriving) if width else Layer(0.0, 0.0))
    if configuration.periodic:  # they meet at the seam, where a jump would be costly
        strongest = max(layer.strength for layer in layers)
        return [Layer(layer.width, strongest * bool(layer.width)) for layer in layers]
    return layers


def returned_amplitude(radians: np.ndarray, strength: np.ndarray) -> np.ndarray:
    """Of `u'' + (radians² + i strength s³) u = 0` on `0 < s < 1`, with a wall at 1."""
    ratio = np.zeros(np.broadcast_shapes(radians.shape, strength.shape), complex)  # -u / u'
    for depth in (np.arange(_SLABS, 0, -1) - 0.5) / _SLABS:
        local = np.sqrt(radians**2 + 1j * strength * depth**POWER)
        tangent = np.tan(local / _SLABS)
        ratio = (ratio + tangent / local) / (1 - ratio * local * tangent)
    return (1j * radians * ratio + 1) / (1j * radians * ratio - 1)


def _best_layer(width: float, alpha: float, wavenumbers: np.ndarray, weights: np.ndarray) -> Layer:
    radians, weights = width * wavenumbers[weights > 0], weights[weights > 0] / weights.sum()
    excess = max(1.0, float(weights @ radians) / MOST_RADIANS)
    bins = np.digitize(radians, np.geomspace(radians.min(), 1.001 * radians.max(), _BINS + 1))
    totals = np.bincount(bins, weights)
    typical = (np.bincount(bins, weights * radians)[totals > 0] / totals[totals > 0] / excess).clip(
        None, 2 * MOST_RADIANS
    )
    strengths = totals[totals > 0] @ typical * np.geomspace(5, 500, 16)
    returned = abs(returned_amplitude(typical, strengths[:, None])) ** 2 @ totals[totals > 0]
    best = int(np.argmin(returned + 1e-16 * np.arange(strengths.size)))
    return Layer(width, float(strengths[best] * excess * alpha / width**2))


def _spectrum(
    initial: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    density: np.ndarray,
    support: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """By a Fourier transform about the mean wavenumber, so that a fast carrier costs nothing."""
    length = float(np.ptp(support)) or float(np.ptp(x))
    step = 1e-9 * length
    local = np.angle(initial(x + step) * initial(x).conj()) / step
    mean = density @ local
    spread = np.sqrt(density @ (local - mean) ** 2)
    points = 2 ** int(np.ceil(np.log2(np.clip(4 * spread * length, 1024, _MOST_POINTS))))
    y, spacing = np.linspace(support[0], support[0] + length, points, retstep=True)
    weights = abs(np.fft.fft(initial(y) * np.exp(-1j * mean * y), 4 * points)) ** 2
    weights *= weights > 1e-14 * weights.max()
    return mean + 2 * np.pi * np.fft.fftfreq(4 * points, spacing), weights / weights.sum()
