"""Problems whose solutions are known, by means that share no code with the solver."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from jaxschro.problem.problem import Problem

Exact = Callable[[np.ndarray, float], np.ndarray]


def packet_in_well(eps: float, width: float, end: float, wall: float = 2) -> tuple[Problem, Exact]:
    """A Gaussian of norm 1, at rest at `x = 1`. It keeps its shape if `width` is `1 / (2 eps)`."""
    size = (2 * width / np.pi) ** 0.25
    amplitude = f"{size!r} * exp(-{width!r} * (x - 1)**2)"

    def exact(x: np.ndarray, t: float) -> np.ndarray:
        q, p, squeeze = np.cos(t), -np.sin(t), 2j * eps * width
        spread = q - squeeze * p
        action = (p + squeeze * q) / spread * (x - q) ** 2 / 2 + p * (x - q / 2)
        turns = np.angle(spread * np.exp(-1j * t)) + t
        return size * abs(spread) ** -0.5 * np.exp(1j * action / eps - 0.5j * turns)

    return Problem((-wall, wall), end, eps=eps, potential="x**2 / 2", amplitude=amplitude), exact


def forced_packet(
    eps: float, force: Callable[[np.ndarray], np.ndarray], x: np.ndarray, t: float
) -> np.ndarray:
    """In `x² / 2 - x force(t)`, from the ground state moved to `x = 1`. The force is smooth."""
    points, weights = np.polynomial.legendre.leggauss(24)
    points, weights = (points + 1) / 2, weights / 2
    times = t * np.append(points, 1)
    inner = np.outer(times, points)
    # The classical path, as position + i momentum.
    path = np.exp(-1j * times) * (1 + 1j * times * ((force(inner) * np.exp(1j * inner)) @ weights))
    work, q, p = t * weights @ (force(times) * path.real)[:-1], path[-1].real, path[-1].imag
    exponent = -((x - q) ** 2) / 2 + 1j * (p * (x - q / 2) + work / 2)
    return (np.pi * eps) ** -0.25 * np.exp(exponent / eps - 0.5j * t)


def square_barrier(
    *,
    wall: float,
    alpha: float,
    edge: float,
    height: float,
    u0: Callable[[np.ndarray], np.ndarray],
    largest: float,
) -> Exact:
    """Sums the exact eigenstates in `|x| < wall`, where `g = height` on `|x| < edge`."""

    def inner(k: np.ndarray, x: np.ndarray | float, odd: int) -> tuple[np.ndarray, np.ndarray]:
        q = np.sqrt(k**2 - height / alpha + 0j)
        if odd:
            return (np.sin(q * x) / q).real, np.cos(q * x).real
        return np.cos(q * x).real, (-q * np.sin(q * x)).real

    def state(k: np.ndarray, x: np.ndarray, odd: int) -> np.ndarray:
        (value, slope), angle = inner(k, edge, odd), k * (abs(x) - edge)
        outside = (value * np.cos(angle) + slope / k * np.sin(angle)) * np.sign(x) ** odd
        return np.where(abs(x) < edge, inner(k, np.clip(x, -edge, edge), odd)[0], outside)

    trial, end = np.linspace(1e-3, largest, 20_001), np.array(wall)
    waves = [
        (brentq(state, trial[i], trial[i + 1], (end, odd), xtol=1e-15), odd)
        for odd in (0, 1)
        for i in np.flatnonzero(np.diff(np.sign(state(trial, end, odd))))
    ]
    cuts = np.union1d(np.linspace(-wall, wall, 400), [-edge, edge])
    (points, weights), half = np.polynomial.legendre.leggauss(12), np.diff(cuts)[:, None] / 2
    y, weights = (cuts[:-1, None] + half * (points + 1)).ravel(), (half * weights).ravel()
    table = np.array([state(k, y, odd) for k, odd in waves])
    sizes = table @ (weights * u0(y)) / (table**2 @ weights)
    energies = alpha * np.array(waves)[:, 0] ** 2
    return lambda x, t: (
        (sizes * np.exp(-1j * energies * t)) @ np.array([state(k, x, odd) for k, odd in waves])
    )


def parabola_in_box(x: np.ndarray, t: float) -> np.ndarray:
    """The sine series from `√30 x (1 - x)` on (0, 1), at ε = 1. It leaves out less than 1e-8."""
    k = np.pi * np.arange(1, 2000, 2)
    return np.sin(np.outer(x, k)) @ (8 * np.sqrt(30) / k**3 * np.exp(-0.5j * k**2 * t))


def sech_squared_transmission(height: float, momentum: float, spread: float) -> float:
    """The share of a Gaussian packet that passes `height / cosh(x)²`, at ε = 1.

    `spread` is the standard deviation of its momenta. Landau and Lifshitz (section 25) give the
    share of a plane wave, for a height above 1/8.
    """
    deviations = np.linspace(-8, 8, 401)
    passing = np.sinh(np.pi * (momentum + spread * deviations)) ** 2
    shares = passing / (passing + np.cosh(np.pi / 2 * np.sqrt(8 * height - 1)) ** 2)
    return float(np.average(shares, weights=np.exp(-(deviations**2) / 2)))
