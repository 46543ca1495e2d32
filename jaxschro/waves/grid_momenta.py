"""The masses of Fourier waves in boxes of momentum, axis by axis.

Around a ring each mode has one momentum. Between walls the weights are those of `momenta.py`: a
transform at the spacing `π / L` fixes the integral of its square over any interval.
"""

from functools import partial

import numpy as np

from jaxschro.space.fourier.grid import FourierGrid
from jaxschro.space.fourier.line import modes_of, squares
from jaxschro.space.fourier.series import weighted_masses
from jaxschro.waves.momenta import LARGEST_WEIGHT, between_allowed, weights_below

_REACH = 2  # times the highest mode, to which the lattice goes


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
