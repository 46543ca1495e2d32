"""The usual methods in the sine basis, for a static potential. Neither estimates its error."""

import numpy as np
from scipy.fft import dst
from scipy.special import jv

from jaxschro.problem.problem import Problem

OnGrid = tuple[np.ndarray, np.ndarray]  # the points, and the solution at the final time


def strang(problem: Problem, points: int, steps: int) -> OnGrid:
    x, u, g, kinetic, end = _sampled(problem, points)
    half_kick, drift = np.exp(-0.5j * end / steps * g), np.exp(-1j * end / steps * kinetic)
    u, kick = u / half_kick, half_kick**2
    for _ in range(steps):
        u = _transformed(drift * _transformed(kick * u))
    return x, half_kick * u


def chebyshev(problem: Problem, points: int, accuracy: float) -> OnGrid:
    """One expansion of the whole propagator, cut where its coefficients fall below the accuracy."""
    x, u, g, kinetic, end = _sampled(problem, points)
    centre, radius = (g.max() + kinetic.max() + g.min()) / 2, (np.ptp(g) + kinetic.max()) / 2
    angle = radius * end
    orders = np.arange(int(angle + 12 * angle ** (1 / 3) + 20))
    sizes = jv(orders, angle)
    orders = orders[: np.flatnonzero(abs(sizes) > accuracy / 100)[-1] + 1]
    coefficients = 2 * sizes[orders] * np.array([1, -1j, -1, 1j])[orders % 4]
    g, kinetic = 2 * (g - centre) / radius, 2 * kinetic / radius
    previous, present = u, (g * u + _transformed(kinetic * _transformed(u.copy()))) / 2
    total = coefficients[0] / 2 * previous + coefficients[1] * present
    for coefficient in coefficients[2:]:
        applied = _transformed(kinetic * _transformed(present.copy()))
        previous, present = present, g * present + applied - previous
        total += coefficient * present
    return x, np.exp(-1j * centre * end) * total


def _transformed(values: np.ndarray) -> np.ndarray:
    return dst(values, 1, norm="ortho", overwrite_x=True)


def _sampled(
    problem: Problem, points: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, float]:
    values, eps = problem.values, problem.values["eps"]
    (a, *_, b), (*_, end) = problem.geometry(values)
    x = np.linspace(a, b, points + 1)[1:-1]
    kinetic = eps / 2 * (np.pi * np.arange(1, points) / (b - a)) ** 2
    u0 = np.asarray(problem.initial_value(np, values, x))
    return x, u0, problem.data["potential"].sample(values, x) / eps, kinetic, end
