"""The masses in regions of momentum, with error bars.

The Fourier transform keeps the norm, so the bound gives them the bar of a region's mass. Such a
mass is a weighted sum over a lattice of wavenumbers. On a ring the lattice is that of the allowed
momenta. On a line, the squared transform of a wave of length `L` is fixed by its values at the
spacing `π / L`, and the weights are the integrals of Shannon's sinc functions. No quadrature is
needed, and Parseval's identity gives the mass that lies past the lattice's ends. A Fourier
wave in a box takes these weights axis by axis.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from jaxschro.backend.arrays import power_of_two_up_to
from jaxschro.formulas.rounding import UNIT_ROUNDOFF
from jaxschro.space.fourier.grid import FourierGrid
from jaxschro.space.fourier.line import modes_of, squares
from jaxschro.space.fourier.series import weighted_masses
from jaxschro.space.grid import make_grid
from jaxschro.space.transforms import masses_on_lattice
from jaxschro.space.wave import Wave
from jaxschro.waves.bundle import Bundle
from jaxschro.waves.integrals import bar_of_mass
from jaxschro.waves.interface import MomentumMasses

_SHARE = 0.02  # of a bar, which the wave's faint ends may take, and so may the lattice's ends
_WITHOUT_BOUND = 1e-8  # of the norm and of the mass, at which a row without a bound aims
_LEAST_CELLS = 32  # of the FFT across the wave; fewer would save no time
_MOST_POINTS = 2**18  # of a lattice, which bounds the memory
LARGEST_WEIGHT = 1.2  # Gibbs's overshoot, from both ends of a region
_SPECK = 1e-3  # A wave on less of its ring has so many allowed momenta that they are integrated.
_UNSEEN = 1e-4  # of the mass, which an outline may leave out
_REACH = 2  # times the highest mode, to which the lattice of a Fourier wave goes
_ON_AN_END = 1e-9  # of their spacing: an allowed momentum so near a region's end lies on it


def outline(wave: Wave) -> tuple[np.ndarray, np.ndarray]:
    """Wavenumbers that resolve the transform and hold nearly all of it, and the mass at each."""
    wave = replace(wave, coefficients=wave.coefficients.reshape(len(wave.coefficients), -1))
    nodes, totals, _ = without_faint_ends(Bundle(wave), np.array(np.nan))
    span, period, size = (nodes[0], nodes[-1]), 2 * (nodes[-1] - nodes[0]), _LEAST_CELLS
    while True:
        masses = sum(part.sum(axis=1) for _, part in masses_on_lattice(wave, span, period, size))
        if np.sum(masses) >= (1 - _UNSEEN) * totals.sum() or size >= _MOST_POINTS:
            lattice = 2 * np.pi / period * (np.arange(size) - size // 2)
            return wave.frame.wavenumber + lattice, np.asarray(masses)
        size *= 2


def masses_between(
    bundle: Bundle, ends: np.ndarray, bounds: np.ndarray, circumference: float | None
) -> MomentumMasses:
    """`ends` are wavenumbers. The lattice doubles for the waves that have mass past its ends."""
    wave, carrier = bundle.splines, bundle.splines.frame.wavenumber
    nodes, totals, cut_off = without_faint_ends(bundle, bounds)
    span, length = (nodes[0], nodes[-1]), nodes[-1] - nodes[0]
    period, offset, smoothing = 2 * length, 0.0, 0.0
    is_line = circumference is None or length < _SPECK * circumference
    if circumference is None:
        ends = (ends - carrier) * period / (2 * np.pi)
    else:
        spacing = 2 * np.pi / circumference
        ends = between_allowed(ends / spacing)
        if is_line:
            ends = (ends - carrier / spacing) * period / circumference
            # The kernels of the sum and the integral differ by z / sin z, with z < π `_SPECK`.
            smoothing = (length / circumference) ** 2
        else:
            middle = np.round(carrier / spacing)
            period, offset, ends = circumference, middle * spacing - carrier, ends - middle
    values, missed = np.empty(ends.shape[1:]), np.empty(bounds.size)
    cells = max(_LEAST_CELLS, nodes.size / 2)
    size = power_of_two_up_to(min(cells * period / length, _MOST_POINTS))
    left = np.arange(bounds.size)
    while left.size:
        cells, beyond = size * length / period, np.empty(left.size)
        unfinished = replace(wave, coefficients=wave.coefficients[:, left])
        for some, masses in masses_on_lattice(unfinished, span, period, size, offset):
            values[:, left[some]] = _sums(masses, ends[..., left[some]], is_line)
            beyond[some] = abs(totals[left[some]] - masses.sum(axis=0))
        # Places and wavenumbers are rounded, and their products reach these many radians.
        rounding = 4 * UNIT_ROUNDOFF * (np.pi * cells + abs(carrier) * length) * totals[left]
        missed[left] = LARGEST_WEIGHT * beyond + rounding + smoothing * totals[left]
        aims = _SHARE * bar_of_mass(values[:, left].min(axis=0), bounds[left])
        aims = np.where(np.isnan(aims), _WITHOUT_BOUND * totals[left], aims)
        left, size = left[(beyond > aims + rounding) & (size < _MOST_POINTS)], 2 * size
    return MomentumMasses(values, missed, cut_off)


def without_faint_ends(
    bundle: Bundle, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes that are kept, and the masses within and without. The work grows with the span."""
    grid = make_grid(np.unique(bundle.splines.nodes), bundle.splines.degree + 1)
    samples = bundle.splines.basis_on(grid).evaluate(bundle.splines.coefficients)
    masses = np.einsum("cp,cpw->cw", grid.weights, samples.real**2 + samples.imag**2)
    totals = masses.sum(axis=0)
    faint = np.where(np.isnan(bounds), _WITHOUT_BOUND**2 * totals, (_SHARE * bounds) ** 2 / 2)
    faint = np.minimum(faint, _SHARE * totals)
    first, last = (
        (cells.cumsum(axis=0) > faint).any(axis=1).argmax() for cells in (masses, masses[::-1])
    )
    last = len(masses) - last
    cut_off = masses[:first].sum(axis=0) + masses[last:].sum(axis=0)
    return np.asarray(grid.nodes)[first : last + 1], masses[first:last].sum(axis=0), cut_off


def _sums(masses: np.ndarray, ends: np.ndarray, is_line: bool) -> np.ndarray:
    """For each region and wave. The `ends` count spacings from the middle of the lattice."""
    lattice, sums = np.arange(len(masses)) - len(masses) // 2, []
    for end in ends.reshape(-1, ends.shape[-1]):
        distinct, kinds = np.unique(end, return_inverse=True)
        below = weights_below(distinct, lattice, is_line=is_line)
        sums.append(np.einsum("kw,kw->w", below[:, kinds], masses))
    lower, upper = np.reshape(sums, ends.shape)
    return upper - lower


def between_allowed(ends: np.ndarray) -> np.ndarray:
    """Moves them to halfway between the allowed momenta of a ring, in units of their spacing."""
    return np.ceil(ends * (1 - 8 * UNIT_ROUNDOFF * np.sign(ends)) - _ON_AN_END) - 0.5


def weights_below(ends: np.ndarray, lattice: np.ndarray, *, is_line: bool) -> np.ndarray:
    """As `(lattice, ends)`: the share of each point that lies below each end, less a half."""
    from scipy.special import sici

    gaps = ends - lattice[:, None]
    return sici(np.pi * gaps)[0] / np.pi if is_line else np.sign(gaps) / 2


def masses_in_momentum_box(
    amplitudes: np.ndarray, grid: FourierGrid, box: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The masses, and bounds on their errors. The `box` has two ends for each axis, in radians."""
    is_cut = [not np.isinf(ends).all() for ends in box]
    weights = [
        partial(_within, ends) if cut else None for ends, cut in zip(box, is_cut, strict=True)
    ]
    total, beyond = squares(amplitudes).sum(axis=-1), np.zeros(amplitudes.shape[:-1])
    for axis in np.flatnonzero(is_cut):
        whole = [
            partial(_within, np.array([-np.inf, np.inf])) if n == axis else None
            for n in range(len(box))
        ]
        beyond = beyond + abs(total - weighted_masses(amplitudes, grid, whole))
    return weighted_masses(amplitudes, grid, weights), LARGEST_WEIGHT ** len(box) * beyond


def _within(ends: np.ndarray, amplitudes: np.ndarray, periodic: bool) -> np.ndarray:
    """The amplitudes of the part of the wave whose wavenumbers lie between the `ends`."""
    from scipy.signal import fftconvolve

    size, modes = amplitudes.shape[-1], modes_of(amplitudes.shape[-1], periodic)
    if periodic:
        lower, upper = weights_below(between_allowed(ends / (2 * np.pi)), modes, is_line=False).T
        return amplitudes * (upper - lower)
    # A sine is two plane waves, and each of those has a sinc for its transform.
    waves = np.zeros((*amplitudes.shape[:-1], 2 * size + 1), complex)
    waves[..., size + modes], waves[..., size - modes] = amplitudes, -amplitudes
    gaps = np.arange(-(_REACH + 1) * size, (_REACH + 1) * size + 1)
    kernel = (np.exp(-0.5j * np.pi * gaps) * np.sinc(gaps / 2)).reshape(*[1] * (waves.ndim - 1), -1)
    lower, upper = weights_below(ends / np.pi, gaps[size:-size], is_line=True).T
    weighted = fftconvolve(kernel, waves, "valid", axes=-1) * (upper - lower)
    waves = fftconvolve(kernel, weighted, "valid", axes=-1)
    return (waves[..., size + modes] - waves[..., size - modes]) / 4
