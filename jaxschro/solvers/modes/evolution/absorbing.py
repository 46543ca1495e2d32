"""Rows with a static potential that absorbs. A tiny step is squared until it spans the run.

The integral of a squared norm over the run is a quadratic form of the first amplitudes. Its
triangular factor doubles along with the step; the form itself would lose half of the digits.
"""

from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg

from jaxschro.backend.arrays import namespace
from jaxschro.backend.kernels import call
from jaxschro.backend.loops import scanned
from jaxschro.inputs.absorber import Layer, edges_of
from jaxschro.inputs.leak import returned_mass, rises
from jaxschro.shapes import Array
from jaxschro.solvers.modes.basis import ModalBasis
from jaxschro.solvers.modes.columns import require_same_norms
from jaxschro.solvers.modes.evolution.evolved import (
    Evolved,
    alike,
    deviations,
    losses,
    nothing_yet,
    padded,
)
from jaxschro.solvers.modes.families.family import Family
from jaxschro.space.grid import gauss_rule

_FIRST_STEP, _TAYLOR = 0.25, 12  # the norm of its exponent, and the terms that reach rounding there
_MOST_REMEMBERED = 4  # sets of propagators for a basis; a scan has few strengths
_BLOCK = 32  # columns that LAPACK factors at once
_SIGNAL_STEP, _MOST_SAMPLES = 2.5, 2**14  # radians of the fastest eigenmode; and for each edge
_MOST_STEPS = 3  # of distinct lengths between saved times, for each of which a matrix is made
_SAME_STEP = 2.0**-49  # of the run: steps between saved times that differ by rounding are one


class Propagators(NamedTuple):
    """Matrices that act on the first amplitudes. Only the `steps` act on later ones."""

    steps: Array  # (distinct, modes, modes): between saved times
    factors: Array  # for `E c`, the mesh's errors, the mass near walls, and each layer's shape
    quarters: Array  # (2, modes, modes): to a quarter of the run, and to half of it
    at_edges: Array  # (sides, samples, modes): to the wave at the layers' edges, at equal steps


def apply(propagators: Propagators, which: Array, starts: Array) -> tuple[Array, ...]:
    """`starts` is `(modes, rows)`, and `which` names the step to each saved time."""
    xp = namespace(starts)
    saved = scanned(lambda c, step: (propagators.steps[step] @ c,) * 2, starts, which)[1]
    norms = xp.linalg.norm(propagators.factors @ starts, axis=1)
    occupation = xp.maximum(xp.abs(propagators.quarters @ starts).max(axis=0), abs(starts))
    return saved, norms, occupation, propagators.at_edges @ starts


def evolve_absorbing(
    basis: ModalBasis, rows: np.ndarray, starts: np.ndarray, backend: str
) -> Evolved:
    """`starts` is `(modes, rows)`."""
    result, family, weights = nothing_yet(basis, rows.size), basis.family, basis.weights
    strays, phases = deviations(basis, rows, np.zeros(()))
    for group in alike(basis, rows, strays):
        places, times = padded(group, backend), np.unique(family.saved_times[rows[group[0]]])
        stray, end = tuple(strays[:, group[0]].tolist()), times[-1]
        first = _settled(basis, stray, end, starts[:, places])
        result.dropped[places] = basis.norm * np.linalg.norm(first - starts[:, places], axis=0)
        which = np.unique(np.rint(np.diff(times) / end / _SAME_STEP), return_inverse=True)[1]
        steps = tuple((np.bincount(which, np.diff(times)) / np.bincount(which)).tolist())
        if is_uneven := len(steps) > _MOST_STEPS:
            which, steps = np.zeros(1, int), (end,)
        propagators = _remembered(basis, stray, end, steps)
        saved, norms, occupation, signals = call(backend, apply, 4, propagators, which, first)
        if is_uneven:
            saved = _at_uneven_times(_rate(basis, stray) * end, times[1:] / end, first)
        outside, of_mesh, at_walls, *in_layers = norms
        energies = basis.shift + _centre(basis) + phases[places]
        turns = np.exp(-1j * np.outer(times, energies))
        amplitudes = np.concatenate([first[None], saved]) * turns[:, None]
        repeated = np.arange(result.amplitudes.shape[2]).clip(None, times.size - 1)
        result.amplitudes[:, places] = np.moveaxis(amplitudes[repeated], 0, -1)
        # One factor serves three norms, whose sum is at most √3 times their joint one.
        joint = np.sqrt(3 * end) * of_mesh
        rates = np.array([weights.residual, weights.misfit, weights.gap * _frequencies(basis)])
        parts = np.sqrt(rates**2 @ occupation**2 + 1e-300)
        shares = parts / parts.sum(axis=0)
        result.residual[places], result.misfit[places], gap = joint * shares
        result.gap[places] = gap + np.linalg.norm(weights.gap[:, None] * first, axis=0)
        result.outside[places], result.wall_mass[places] = np.sqrt(end) * outside, at_walls**2 / end
        result.occupation[places] = occupation.T
        if family.first.absorber:
            result.absorbed[places] = losses(basis, rows[places], np.square(in_layers))
            result.leak[places] = _leak(basis, rows[places], signals, end, energies)
    return result


def _settled(
    basis: ModalBasis, strays: tuple[complex, ...], end: float, starts: np.ndarray
) -> np.ndarray:
    """With the responses as the modes drive them, where that costs less than their ringing would.

    The faintest roughness of an initial value sets them ringing, and their residuals are large.
    """
    rate, plain, settled = _rate(basis, strays), basis.plain, starts.copy()
    detunings = rate.diagonal()[:plain] - rate.diagonal()[plain:, None]
    settled[plain:] = rate[plain:, :plain] / detunings @ starts[:plain]
    outside = np.tensordot([1, *strays], basis.outside, 1)
    before, after = (end * np.linalg.norm(outside @ c, axis=0) for c in (starts, settled))
    return np.where(after + np.linalg.norm(settled - starts, axis=0) < before, settled, starts)


def _centre(basis: ModalBasis) -> float:
    """The energy that is taken out, so that the signals at the edges turn slowly."""
    plain = basis.energies[: basis.plain]
    return float(plain.min() + plain.max()) / 2


def _rate(basis: ModalBasis, strays: tuple[complex, ...]) -> np.ndarray:
    """The matrix that gives the amplitudes' rate of change."""
    terms = np.tensordot(np.array(strays), basis.matrices, 1)
    return -1j * (np.diag(basis.energies - _centre(basis)) + terms)


def _frequencies(basis: ModalBasis) -> np.ndarray:
    """How fast each mode turns, once the centre is taken out."""
    return abs(basis.energies - _centre(basis))


# The rows that found a basis have the same propagators as the rest. They go when the basis does.
_known: WeakKeyDictionary[ModalBasis, dict[tuple, Propagators]] = WeakKeyDictionary()


def _remembered(
    basis: ModalBasis, strays: tuple[complex, ...], end: float, steps: tuple[float, ...]
) -> Propagators:
    known, key = _known.setdefault(basis, {}), (strays, end, steps)
    found = known.pop(key, None) or _propagators(basis, *key)
    if len(known) == _MOST_REMEMBERED:
        del known[next(iter(known))]
    return known.setdefault(key, found)


def _propagators(
    basis: ModalBasis, strays: tuple[complex, ...], end: float, steps: tuple[float, ...]
) -> Propagators:
    weights, a = basis.weights, np.array(strays)
    rate = _rate(basis, strays)
    # The distance to the spline is at most its first value plus the integral of its rate.
    of_mesh = np.vstack(
        [np.diag(np.hypot(weights.residual, weights.misfit)), weights.gap[:, None] * rate]
    )
    outside = basis.outside[0] + np.tensordot(a, basis.outside[1:], 1)
    doublings, powers = _taylor_terms(rate * end)
    step, length = powers.sum(axis=0), end / 2**doublings
    # On the first step the amplitudes are a polynomial, which a Gauss rule integrates exactly.
    positions, shares = gauss_rule(_TAYLOR)
    at_points = np.sqrt(length * shares)[:, None] * positions[:, None] ** np.arange(_TAYLOR)
    to_points, nothing = np.tensordot(at_points, powers, 1), np.zeros_like(step)
    factors = [
        _joined(nothing, (matrix @ to_points).reshape(-1, basis.count))
        for matrix in (outside, _joined(nothing, of_mesh), basis.near_walls, *basis.in_layers)
    ]
    fastest = _frequencies(basis)[: basis.plain].max() * end / _SIGNAL_STEP
    samples = min(int(np.ceil(np.log2(np.clip(fastest, 64, _MOST_SAMPLES)))), doublings)
    at_edges, recent = basis.at_edges[:, None] + 0j, [step, step]
    for left in range(doublings, 0, -1):
        factors = [
            _joined(factor, linalg.blas.ztrmm(1, factor, step)) if factor.any() else factor
            for factor in factors
        ]
        if left <= samples:
            at_edges = np.concatenate([at_edges, at_edges @ step], axis=1)
        recent, step = [recent[1], step], step @ step
    between = [step if span == end else _exponential(rate * span) for span in steps]
    return Propagators(np.array(between), np.array(factors), np.array(recent), at_edges)


def _taylor_terms(exponent: np.ndarray) -> tuple[int, np.ndarray]:
    """How often its first step must be doubled, and that step's terms."""
    doublings = max(6, int(np.ceil(np.log2(linalg.norm(exponent, 1) / _FIRST_STEP + 1e-300))))
    powers = [np.eye(len(exponent)) + 0j, exponent / 2**doublings]
    for n in range(2, _TAYLOR):
        powers.append(powers[-1] @ powers[1] / n)
    return doublings, np.array(powers)


def _exponential(exponent: np.ndarray) -> np.ndarray:
    doublings, powers = _taylor_terms(exponent)
    return np.linalg.matrix_power(powers.sum(axis=0), 2**doublings)


def _at_uneven_times(exponent: np.ndarray, parts: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The amplitudes after these `parts` of the run. Their binary digits pick the doubled steps."""
    doublings, powers = _taylor_terms(exponent)
    counts, rests = np.divmod(parts * 2.0**doublings, 1)
    saved = np.tensordot(powers @ starts, rests ** np.arange(_TAYLOR)[:, None], (0, 0))
    step = powers.sum(axis=0)
    while counts.any():
        counts, digits = np.divmod(counts, 2)
        saved[..., digits == 1] = np.tensordot(step, saved[..., digits == 1], 1)
        step = step @ step
    return np.moveaxis(saved, -1, 0)


def _joined(triangle: np.ndarray, more: np.ndarray) -> np.ndarray:
    """The triangular factor of the two, one above the other."""
    if not more.size:
        return triangle
    joined = np.triu(linalg.lapack.ztpqrt(0, min(_BLOCK, len(triangle)), triangle, more)[0])
    require_same_norms(joined, triangle, more)
    return joined


def _leak(
    basis: ModalBasis, rows: np.ndarray, signals: np.ndarray, end: float, energies: np.ndarray
) -> np.ndarray:
    """The norm that comes back out of the layers, for each row.

    `signals` is `(sides times surfaces, samples, rows)`, with these `energies` taken out.
    """
    family, row, mass = basis.family, basis.family.first, np.zeros(rows.size)
    step, signals = end / signals.shape[1], signals.reshape(2, -1, *signals.shape[1:])
    for surface in family.surfaces:
        potential = partial(_real_potential, family, rows, surface)
        g = potential(edges_of(row)) - energies
        climbs = rises(row, potential).max(axis=1)
        for side in np.flatnonzero(row.absorber):
            layer = Layer(row.absorber[side], float(family.strengths[side, rows[0]]))
            series, rise = signals[side, surface].T, climbs[side, :, None]
            mass += returned_mass(layer, family.alpha, series, step, g=g[side, :, None], rise=rise)
    return np.sqrt(mass)


def _real_potential(family: Family, rows: np.ndarray, surface: int, x: np.ndarray) -> np.ndarray:
    """At these places, with a last axis of rows."""
    return family.potential_entry(x[..., None], rows, entry=(surface, surface)).real
