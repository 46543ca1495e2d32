"""What comes back out of the absorbing layers, from the waves that really arrived there.

A run records its wave at each layer's edge. The frequencies of that signal give the momenta, and
the layer's response to a plane wave gives what returns of each.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxschro.inputs.absorber import RADIANS, Layer, edges_of, returned_amplitude, rung_of
from jaxschro.inputs.row_data import RowData
from jaxschro.problem.box import Span
from jaxschro.problem.configuration import Configuration
from jaxschro.shapes import Scalar

_MOST_SAMPLES = 2**18  # beyond them a signal is thinned, which bounds its memory
_LEAST_STANDING = 1e-2  # slow waves have a node at the edge, where noise must not be magnified
_PATH_POINTS = 200  # at which the potential is sampled along a way
_TAIL = 1e-6  # of the mass; less may be the error of a run with a loose tolerance
_OVERSAMPLING = 1.9  # samples for each step, before their count is raised to a power of 2
_DEGREE = 5  # of the spline through the signal; a step may be as long as a radian


class Signal(NamedTuple):
    """The wave at the edges of both layers, at every `stride`-th step."""

    times: np.ndarray
    values: np.ndarray  # (sides, times), and perhaps a last axis of rows
    stride: int = 1


NO_SIGNAL = Signal(np.zeros(0), np.zeros((2, 0), complex))


def extended(signal: Signal, times: np.ndarray, values: np.ndarray) -> Signal:
    kept = slice((times.size - 1) % signal.stride, None, signal.stride)
    times = np.append(signal.times, times[kept])
    values = np.hstack(
        [signal.values.reshape(2, signal.times.size, *values.shape[2:]), values[:, kept]]
    )
    if times.size > _MOST_SAMPLES:
        return Signal(times[::2], values[:, ::2], 2 * signal.stride)
    return Signal(times, values, signal.stride)


def escape_energy(data: RowData, t: float, start: float) -> float:
    """The least energy, in units of `g`, with which a particle gets from `start` to a layer."""
    energies = escape_energies(data.configuration, lambda x: data.real_g(x, t), np.array([start]))
    return float(energies[0])


def escape_energies(
    row: Configuration, g: Callable[[np.ndarray], np.ndarray], starts: np.ndarray
) -> np.ndarray:
    """Likewise for many rows, which are the last axis of the places that `g` gets.

    The way to each layer may have its own start.
    """
    peaks = g(np.linspace(starts, edges_of(row)[:, None], _PATH_POINTS)).real.max(axis=0)
    return peaks[np.array(row.absorber) > 0].min(axis=0, initial=np.inf)


def outermost(x: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """How far the `masses`, as `(places, rows)`, reach to the left and to the right.

    A wave that leaks out of a well reaches beyond the barrier, although its peak does not.
    """
    to_the_left = np.cumsum(masses, axis=0)
    shares = np.array([_TAIL, 1 - _TAIL])[:, None, None]
    return x[np.argmax(to_the_left >= shares * to_the_left[-1], axis=1)]


def rises(row: Configuration | Span, g: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """How far `g` has climbed along each layer. It adds a last axis to its places, which stays."""
    walls = [row.cuts[0], row.cuts[-1]]
    inside = g(np.linspace(edges_of(row), walls, _PATH_POINTS, endpoint=False, axis=1))
    return inside - inside[:, :1]


def leak_of(data: RowData, layers: Sequence[Layer], signal: Signal, shift: Scalar) -> np.ndarray:
    """The norm that comes back in each row. The `signal` has the energy `shift` taken out."""
    from scipy.interpolate import make_interp_spline

    row, times, masses = data.configuration, signal.times, np.zeros(data.shape)
    if times.size <= _DEGREE or not signal.values.any():
        return masses
    values, steps = _times_last(signal.values), np.diff(times)
    # The steps that were taken while most of the wave passed resolve it.
    flux = (abs(values[..., 1:]) ** 2).sum(axis=0) * steps + 1e-300
    resolving = np.ptp(times) * (flux / steps).sum(axis=-1) / flux.sum(axis=-1)
    counts = np.exp2(np.ceil(np.log2(np.clip(_OVERSAMPLING * resolving, 64, _MOST_SAMPLES))))
    spline = make_interp_spline(times, values, _DEGREE, axis=-1)
    some = np.linspace(0, row.final_time, _PATH_POINTS if data.problem.time_dependent else 1)
    climbs = rises(row, lambda x: data.real_g(data.widened(x[..., None]), data.widened(some)))
    climbs = np.median(climbs, axis=2).max(axis=1)[..., None]
    alpha, edges = np.asarray(data.alpha)[..., None], data.widened(edges_of(row)[:, None])
    for count in np.unique(counts):
        even, step = np.linspace(times[0], times[-1], int(count), retstep=True)
        potentials = _times_last(data.real_g(edges, data.widened(even)) - shift)
        for layer, series, g, rise in zip(layers, spline(even), potentials, climbs, strict=True):
            if layer.width:
                widened = Layer(layer.width, np.asarray(layer.strength)[..., None])
                returned = returned_mass(widened, alpha, series, step, g=g, rise=rise)
                masses += (counts == count) * returned
    return np.sqrt(masses)


def _times_last(array: np.ndarray) -> np.ndarray:
    return np.moveaxis(array, 1, -1)


def returned_mass(
    layer: Layer, alpha: Scalar, series: np.ndarray, step: Scalar, *, g: np.ndarray, rise: Scalar
) -> np.ndarray:
    """What one layer returns, from the wave and `g` at its edge, at equal steps along a last axis.

    A wave that the potential's `rise` inside the layer would have turned back counts in full. The
    layers of all rows stand on one rung of the strengths.
    """
    count, mean = series.shape[-1], g.mean(axis=-1, keepdims=True)
    # A drive only turns the phase there, so the frequencies that remain are kinetic.
    series = series * np.exp(1j * step * (np.cumsum(g - mean, axis=-1) - (g - mean) / 2))
    turn = np.angle(np.sum(series[..., 1:] * series[..., :-1].conj(), axis=-1, keepdims=True))
    speed = 2 * np.sqrt(alpha * np.maximum(-turn / step - mean, 1e-300))
    # A cut end would hold every frequency. What fades out has not yet crossed the layer.
    fading = np.minimum(layer.width / speed / step, count)
    fade = np.sin(np.pi / 2 * np.minimum(np.arange(count)[::-1] / fading, 1)) ** 2
    faded = series * np.sin(np.pi / 2 * fade) ** 2
    powers = abs(np.fft.fft(faded, 2 * count)) ** 2 * step / (2 * count)
    kinetic = -2 * np.pi * np.fft.fftfreq(2 * count, step) - mean
    wavenumbers = np.sqrt(np.maximum(kinetic, 0) / alpha)
    response = response_of(2.0 ** rung_of(layer, alpha).flat[0])
    logarithms = np.log(np.maximum(wavenumbers * layer.width, RADIANS[0]))
    returned = np.exp(np.interp(logarithms, np.log(RADIANS), response))
    returned = np.maximum(returned, kinetic < rise)
    return (2 * alpha * wavenumbers * powers * returned).sum(axis=-1)


def response_of(strength: float) -> np.ndarray:
    """The logarithm of the density that returns, over the density at the edge."""
    amplitude = returned_amplitude(strength)
    standing = np.maximum(abs(1 + amplitude) ** 2, _LEAST_STANDING)
    return np.log(abs(amplitude) ** 2 / standing + 1e-300)
