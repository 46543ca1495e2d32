"""Strang splitting on a ring, extrapolated to order 6. Walls are mirrors on a ring twice as long."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import linalg, signal
from scipy.interpolate import make_interp_spline

from coupled.cases import HALF_LENGTH, OBSERVABLE, REGION, TARGET, Case, Ground, sample

_EXTRAPOLATION = {1: 1 / 24, 2: -16 / 15, 3: 81 / 40}  # weights by the multiple of the steps
_PANELS = np.linspace(-HALF_LENGTH, HALF_LENGTH, 385)  # the region's ends are among their edges


@dataclass(frozen=True)
class Row:
    case: Case
    values: dict[str, float]
    strengths: tuple[float, ...]  # of the layers, as rates at the walls

    def matrix(self, x, t):
        rows = self.case.potential
        return np.array([[sample(entry, x, t, **self.values) for entry in row] for row in rows])


@dataclass(frozen=True)
class Reference:
    waves: list  # for each saved time, a function of x with a first axis of surfaces
    numbers: dict[str, np.ndarray]  # over the saved times


def solve(row, level):
    """Each level doubles the points and the steps, and refines the quadrature."""
    points, images = 96 << level, 1 if row.case.is_ring else 2
    ring = 2 * HALF_LENGTH / points * np.arange(images * points) - HALF_LENGTH
    x = np.minimum(ring, 2 * HALF_LENGTH - ring)
    u = np.array([_initial(row, datum, x[:points]) for datum in row.case.initial], complex)
    if not row.case.is_ring:
        u = np.hstack([0 * u[:, :1], u[:, 1:], 0 * u[:, :1], -u[:, :0:-1]])
    weight = 2 * HALF_LENGTH / x.size
    u /= np.linalg.norm(u) * weight**0.5 if row.case.normalize else 1
    steps = (60 if row.case.has_kinks else 6) << level  # Kinks send out fast waves.
    runs = [_march(row, x, u, multiple * steps) for multiple in _EXTRAPOLATION]
    samples, lost = (
        np.tensordot(list(_EXTRAPOLATION.values()), part, 1) for part in zip(*runs, strict=True)
    )
    fine = np.linspace(-HALF_LENGTH, (2 * images - 1) * HALF_LENGTH, 4 * x.size + 1)
    waves = [_interpolant(fine, own) for own in samples]
    found = [
        _numbers(row, wave, t, 3 + level) for wave, t in zip(waves, row.case.times, strict=True)
    ]
    numbers = {name: np.array([own[name] for own in found]) for name in found[0]}
    for side, masses in zip(("left", "right"), weight * lost.T.swapaxes(0, 1), strict=True):
        numbers |= _with_sum(f"absorbed_{side}", masses)
    return Reference(waves, numbers)


def quadrature(points, edges=_PANELS):
    nodes, weights = np.polynomial.legendre.leggauss(points)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()


def _initial(row, datum, x):
    if not isinstance(datum, Ground):
        return sample(datum, x, **row.values)
    n = np.arange(1, x.size)
    sines = np.sqrt(2 / x.size) * np.sin(np.pi / x.size * np.outer(n, n))
    kinetic = sines * (row.case.eps * np.pi * n / (2 * HALF_LENGTH)) ** 2 / 2 @ sines
    well = row.matrix(x[1:], 0.0)[datum.surface, datum.surface].real
    state = linalg.eigh(kinetic + np.diag(well), subset_by_index=(0, 0))[1][:, 0]
    return np.append(0, state * np.sign(state.sum()) / np.sqrt(x[1] - x[0]))


def _march(row, x, u, steps):
    """The waves, and the sums that the layers took as `(times, sides, surfaces)`."""
    case, identity = row.case, np.eye(len(u))[..., None, None]
    kinetic = case.eps / 2 * (2 * np.pi * np.fft.fftfreq(x.size, x[1] - x[0])) ** 2
    rates = np.zeros((2, x.size))
    for side, strength in enumerate(row.strengths):
        depth = 1 - (HALF_LENGTH - (2 * side - 1) * x) / case.absorber[side]
        rates[side] = strength * depth.clip(0) ** 3
    if case.is_ring:  # The seam belongs to both layers by half.
        rates[:, 0] = rates[0, 0] / 2
    waves, lost = [u], [np.zeros((2, len(u)))]
    for start, end in pairwise(case.times):
        step, taken = (end - start) / steps, lost[-1].copy()
        middles = start + step * (np.arange(steps)[:, None] + 0.5)
        exponents = -1j * step / case.eps * row.matrix(x, middles)
        if case.has_kinks:  # Euler and Maclaurin's correction for kinks at points of the grid.
            line = exponents[-1, -1]
            line += (np.roll(line, 1, axis=1) - 2 * line + np.roll(line, -1, axis=1)) / 12
        diagonals = np.exp(np.einsum("iinx->nix", exponents) / 2)
        couplings = np.moveaxis(exponents * (1 - identity), 2, 0)
        drift, damping = np.exp(-0.5j * step * kinetic), np.exp(-step / 2 * rates.sum(axis=0))
        shares = (1 - damping**2) * rates / (rates.sum(axis=0) + 1e-300)
        spectrum = np.fft.fft(u)
        for diagonal, coupling in zip(diagonals, couplings, strict=True):
            u = np.fft.ifft(drift * spectrum)
            taken += shares @ abs(u.T) ** 2
            u = diagonal * _exponential(coupling, diagonal * damping * u)
            taken += shares @ abs(u.T) ** 2
            spectrum = drift * np.fft.fft(damping * u)
        u = np.fft.ifft(spectrum)
        waves.append(u)
        lost.append(taken)
    return np.array(waves), np.array(lost)


def _exponential(matrix, u):
    term, order = u, 0
    while abs(term).max() > 1e-13:
        order += 1
        term = (matrix * term).sum(axis=1) / order
        u = u + term
    return u


def _interpolant(fine, samples):
    values = signal.resample(samples, fine.size - 1, axis=1)
    return make_interp_spline(fine, np.hstack([values, values[:, :1]]), 7, axis=1)


def _numbers(row, wave, t, points):
    x, weights = quadrature(points, _panels_for_projectors(row, t))
    u, states = wave(x), _adiabatic_states(row, x, t)
    masses, overlaps = abs(u) ** 2 * weights, u @ (weights * sample(TARGET, x).conj())
    adiabatic = weights @ abs(np.einsum("xin,ix->xn", states.conj(), u)) ** 2
    return {
        **{f"surface_{j}": mass for j, mass in enumerate(masses.sum(axis=1))},
        **{f"adiabatic_{j}": mass for j, mass in enumerate(adiabatic)},
        **_with_sum("mass_middle", masses @ ((REGION[0] < x) & (x < REGION[1]))),
        **_with_sum("step", masses @ sample(OBSERVABLE, x)),
        "unabsorbed": masses.sum(),
        "last": overlaps[-1],
        "all": overlaps.sum(),
        "population_last": abs(overlaps[-1]) ** 2,
        "population_all": abs(overlaps.sum()) ** 2,
    }


def _with_sum(name, parts):
    return {name: parts.sum(axis=0)} | {f"{name}_{j}": part for j, part in enumerate(parts)}


def _adiabatic_states(row, x, t):
    matrix = np.moveaxis(row.matrix(x, t), -1, 0)
    return np.linalg.eigh(matrix + matrix.swapaxes(1, 2).conj())[1]


def _panels_for_projectors(row, t):
    """They are halved where the states turn, as they do at a narrow crossing."""
    edges = _PANELS
    for _ in range(32):
        states = _adiabatic_states(row, edges, t)
        turns = (abs((states[1:].conj() * states[:-1]).sum(axis=1)) < 0.99).any(axis=1)
        if not 0 < turns.sum() < 200:
            break
        edges = np.union1d(edges, (edges[1:] + edges[:-1])[turns] / 2)
    return edges
