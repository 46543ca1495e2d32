"""Rows with a static potential that absorbs. A tiny step is squared until it spans the run.

The integral of a squared norm over the run is a quadratic form of the first amplitudes, its
Gramian, which doubles along with the step.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxschro.backend.arrays import namespace
from jaxschro.backend.kernels import call
from jaxschro.backend.loops import scanned
from jaxschro.inputs.absorber import Layer, edges_of
from jaxschro.inputs.leak import returned_mass, rises
from jaxschro.shapes import Array
from jaxschro.solvers.modes.basis import Basis
from jaxschro.solvers.modes.evolution.evolved import (
    Evolved,
    alike,
    deviations,
    nothing_yet,
    padded,
    saved_times,
)
from jaxschro.space.grid import gauss_rule

_FIRST_STEP, _TAYLOR = 0.25, 12  # the norm of its exponent, and the terms that reach rounding there
_GRAM_NOISE = 1e-14  # of a Gramian's largest entry, for amplitudes of norm 1
_SIGNAL_STEP, _MOST_SAMPLES = 2.5, 2**14  # radians of the fastest eigenmode; and for each edge
_SAME_STEP = 2.0**-49  # of the run: steps between saved times that differ by rounding are one


class Propagators(NamedTuple):
    """Over a whole run, but for the steps."""

    steps: Array  # (distinct, modes, modes): between saved times
    outside: Array  # a factor of the Gramian of `E c`
    gramians: Array  # of the mesh's errors, the mass near walls, and the loss in each layer
    quarters: Array  # (2, modes, modes): to a quarter of the run, and to half of it
    at_edges: Array  # (sides, samples, modes): to the wave at the layers' edges, at equal steps


def apply(propagators: Propagators, which: Array, starts: Array) -> tuple[Array, ...]:
    """`starts` is `(modes, rows)`, and `which` names the step to each saved time."""
    xp = namespace(starts)
    saved = scanned(lambda c, step: (propagators.steps[step] @ c,) * 2, starts, which)[1]
    forms = (starts.conj() * (propagators.gramians @ starts)).real.sum(axis=1)
    occupation = xp.maximum(xp.abs(propagators.quarters @ starts).max(axis=0), abs(starts))
    outside = xp.linalg.norm(propagators.outside @ starts, axis=0)
    return saved, outside, forms, occupation, propagators.at_edges @ starts


def evolve_absorbing(basis: Basis, rows: np.ndarray, starts: np.ndarray, backend: str) -> Evolved:
    """`starts` is `(modes, rows)`."""
    result, family, weights = nothing_yet(basis, rows.size), basis.family, basis.weights
    strays, phases = deviations(basis, rows, np.zeros(()))
    for group in alike(basis, rows, strays):
        places, times = padded(group, backend), np.array(saved_times(basis, rows[group[0]]))
        own, end = starts[:, places], times[-1]
        which = np.unique(np.rint(np.diff(times) / end / _SAME_STEP), return_inverse=True)[1]
        steps = tuple((np.bincount(which, np.diff(times)) / np.bincount(which)).tolist())
        propagators = _propagators(basis, tuple(strays[:, group[0]].tolist()), end, steps)
        saved, outside, forms, occupation, signals = call(
            backend, apply, 5, propagators, which, own
        )
        energies = basis.shift + _centre(basis) + phases[places]
        amplitudes = (
            np.concatenate([own[None], saved]) * np.exp(-1j * np.outer(times, energies))[:, None]
        )
        for column, place in enumerate(places):
            result.amplitudes[place] = amplitudes[:, :, column].T.copy()
        noise = _GRAM_NOISE * abs(propagators.gramians[0]).max() * (abs(own) ** 2).sum(axis=0)
        # One Gramian serves three norms, whose sum is at most √3 times their joint one.
        joint = np.sqrt(3 * end * (abs(forms[0]) + noise))
        parts = (
            np.square([weights.residual, weights.misfit, weights.gap * _rates(basis)])
            @ occupation**2
        )
        shares = np.sqrt(parts + 1e-300) / np.sqrt(parts + 1e-300).sum(axis=0)
        result.residual[places], result.misfit[places], gap = joint * shares
        result.gap[places] = gap + np.linalg.norm(weights.gap[:, None] * own, axis=0)
        result.outside[places], result.wall_mass[places] = np.sqrt(end) * outside, forms[1] / end
        result.occupation[places] = occupation.T
        if family.first.absorber:
            result.absorbed[places] = forms[2:].T.clip(0)
            result.leak[places] = _leak(basis, rows[places], signals, end, energies)
    return result


def _centre(basis: Basis) -> float:
    """The energy that is taken out, so that the signals at the edges turn slowly."""
    return float(basis.energies[0] + basis.energies[basis.plain - 1]) / 2


def _rates(basis: Basis) -> np.ndarray:
    """At which the modes turn."""
    return abs(basis.energies - _centre(basis))


@lru_cache(maxsize=4)  # the rows that found a basis have the same ones as the rest
def _propagators(
    basis: Basis, strays: tuple[complex, ...], end: float, steps: tuple[float, ...]
) -> Propagators:
    weights, a = basis.weights, np.array(strays)
    rate = -1j * (np.diag(basis.energies - _centre(basis)) + np.tensordot(a, basis.matrices, 1))
    # The distance to the spline is at most its first value plus the integral of its rate.
    moving = weights.gap[:, None] * rate
    forms = [
        np.diag(weights.residual**2 + weights.misfit**2) + moving.conj().T @ moving,
        basis.near_walls.T @ basis.near_walls,
        *(
            -2 * (a[place].imag * basis.matrices[place] if place >= 0 else 0 * rate.real)
            for place in basis.layers
        ),
    ]
    is_needed = np.array([form.any() for form in forms])
    doublings, powers = _taylor_terms(rate * end)
    step, length = powers.sum(axis=0), end / 2**doublings
    gramians = length * _first_gramians(np.array(forms)[is_needed], powers[1])
    # On the first step the amplitudes are a polynomial, which a Gauss rule integrates exactly.
    positions, shares = gauss_rule(_TAYLOR)
    at_points = np.sqrt(length * shares)[:, None] * positions[:, None] ** np.arange(_TAYLOR)
    factor = basis.outside[0] + np.tensordot(a, basis.outside[1:], 1)
    outside = _triangle(np.tensordot(at_points, factor @ powers, 1).reshape(-1, basis.count))
    fastest = _rates(basis)[0] * end / _SIGNAL_STEP
    samples = min(int(np.ceil(np.log2(np.clip(fastest, 64, _MOST_SAMPLES)))), doublings)
    at_edges, recent = basis.at_edges[:, None] + 0j, [step, step]
    for left in range(doublings, 0, -1):
        outside = _triangle(np.vstack([outside, outside @ step]))
        gramians = gramians + step.conj().T @ gramians @ step
        if left <= samples:
            at_edges = np.concatenate([at_edges, at_edges @ step], axis=1)
        recent, step = [recent[1], step], step @ step
    every = np.zeros((len(forms), *step.shape), complex)
    every[is_needed] = gramians
    between = [step if own == end else linalg.expm(rate * own) for own in steps]
    return Propagators(np.array(between), outside, every, np.array(recent), at_edges)


def _taylor_terms(exponent: np.ndarray) -> tuple[int, np.ndarray]:
    """How often its first step must be doubled, and that step's terms."""
    doublings = max(6, int(np.ceil(np.log2(linalg.norm(exponent, 1) / _FIRST_STEP + 1e-300))))
    powers = [np.eye(len(exponent)) + 0j, exponent / 2**doublings]
    for n in range(2, _TAYLOR):
        powers.append(powers[-1] @ powers[1] / n)
    return doublings, np.array(powers)


def _first_gramians(forms: np.ndarray, exponent: np.ndarray) -> np.ndarray:
    """The mean of `exp(s X)* W exp(s X)` over `s` from 0 to 1, by its own Taylor series."""
    total = term = forms + 0j
    for n in range(2, _TAYLOR + 2):
        half = term @ exponent / n
        total = total + (term := half + half.conj().swapaxes(1, 2))
    return total


def _triangle(matrix: np.ndarray) -> np.ndarray:
    return linalg.qr(matrix, mode="raw", check_finite=False)[1] if matrix.size else matrix


def _leak(
    basis: Basis, rows: np.ndarray, signals: np.ndarray, end: float, energies: np.ndarray
) -> np.ndarray:
    """`signals` is `(sides, samples, rows)`, with these `energies` taken out."""
    family, row, mass = basis.family, basis.family.first, np.zeros(rows.size)
    g = family.own_potential(edges_of(row)[:, None], rows).real - energies
    climbs = rises(row, lambda x: family.own_potential(x[..., None], rows).real).max(axis=1)
    for side, width in enumerate(row.absorber):
        if width:
            layer = Layer(width, float(family.strengths[side, rows[0]]))
            series, step = signals[side].T, end / signals.shape[1]
            mass += returned_mass(
                layer, family.alpha, series, step, g[side, :, None], climbs[side, :, None]
            )
    return np.sqrt(mass)
