"""The mass of a reference wave between two wavenumbers, as terms of a sum."""

import numpy as np
from scipy import stats

from combined.model import Case
from combined.reference import Wave, quadrature

_HARMONICS = 200  # of a ring, on either side; the reference's elements hold nothing beyond them


def terms(case: Case, wave: Wave, low: float, high: float) -> np.ndarray:
    y, weights = quadrature(wave.breaks)
    mass, spacing = weights @ abs(wave.at(y)) ** 2, 2 * np.pi / np.ptp(case.ends)
    if wave.normal is not None:
        mean, deviation = wave.normal
        if not case.is_ring:
            return mass * stats.norm.cdf([low, high], mean, deviation) * [-1, 1]
        k = _allowed(max(low, mean - 9 * deviation), min(high, mean + 9 * deviation), spacing)
        return mass * spacing * stats.norm.pdf(k, mean, deviation)
    if not case.is_ring:
        return mass * np.array([_above(wave, low, mass), -_above(wave, high, mass)])
    k = _allowed(max(low, -_HARMONICS * spacing), min(high, _HARMONICS * spacing), spacing)
    y, weights = quadrature(wave.breaks, abs(k).max(initial=0) / 2)
    return abs(np.exp(-1j * np.outer(k, y)) @ (weights * wave.at(y))) ** 2 / np.ptp(case.ends)


def _allowed(low: float, high: float, spacing: float) -> np.ndarray:
    return spacing * np.arange(np.ceil(low / spacing), np.ceil(high / spacing))


def _above(wave: Wave, k: float, mass: float) -> float:
    """The share above `k`, by Hilbert's transform. The two rules have no point in common."""
    if np.isinf(k):
        return float(k < 0)
    halved = np.union1d(wave.breaks, (wave.breaks[1:] + wave.breaks[:-1]) / 2)
    (y, first), (z, second) = quadrature(wave.breaks), quadrature(halved)
    left, right = (w * wave.at(x) * np.exp(-1j * k * x) for x, w in ((y, first), (z, second)))
    return 0.5 + (np.outer(left.conj(), right).imag / (z - y[:, None])).sum() / (2 * np.pi * mass)
