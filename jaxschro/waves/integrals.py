"""Observables and overlaps of a bundle of waves, with error bars.

A bar holds what the waves' bounds allow, the error of the state that it is taken with, and those of
the quadrature and of rounding.
"""

from typing import Any

import numpy as np

from jaxschro.space.grid import make_grid
from jaxschro.space.quadrature import Rule, integral, rule_for
from jaxschro.waves.bundle import Bundle
from jaxschro.waves.interface import Weight

_QUADRATURE_SHARE = 0.002  # of a solution's relative error, at which the quadrature aims
_FINEST, _COARSEST = 1e-13, 1e-8  # of those aims; the last also serves where there is no bound
_PEAK_MARGIN = 1.5  # on the largest value of an observable that the samples show
_NORM_ACCURACY = 0.01  # of a state's mass, which only scales the bar
_MEAN_ACCURACY = 1e-8  # of integrals that have no bar
_NEGLIGIBLE = 1e-4  # of a mass's bar, which has no term for cancellation


def bar_of_mass(mass: Any, bar_of_root: Any) -> Any:
    return 2 * ((mass + abs(mass)) / 2) ** 0.5 * bar_of_root + bar_of_root**2


def bar_of_expectation(weighted: Any, peak: Any, bounds: Any) -> Any:
    """`∫ a |U|²` is wrong by at most `2 ‖a U‖ b + max|a| b²` for the bound `b`."""
    return 2 * weighted * bounds + _PEAK_MARGIN * peak * bounds**2


def expectation(
    weight: Weight, bundle: Bundle, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`∫ a |U|²`, and its bar."""
    grid, samples, misfits = _rule_for_density(bundle, weight, _accuracy(bundle, weight, bounds))
    everywhere = rule_for(weight.at, weight.tame, np.ones_like, 1.0).samples
    peak = max(np.nanmax(abs(part)) for part in (samples, everywhere, weight.at(weight.tame)))
    # On a piece, a polynomial's peak is at most its degree plus 1 times its mean size.
    doubt = ((bundle.splines.degree + 1) * misfits / np.sqrt(grid.widths))[:, None]
    doubt = doubt + weight.rounding_at(grid.x + bundle.splines.frame.position)
    weights = [samples, doubt, samples**2, doubt**2]
    forms, lost = bundle.quadratic(grid, weights).real, bundle.cancellation(grid, weights)
    missed, *squares = abs(forms[1:]) + lost[1:]
    weighted = np.sqrt(squares).sum(axis=0)
    return forms[0], bar_of_expectation(weighted, peak, bounds) + missed + lost[0]


def overlap(state: Weight, bundle: Bundle, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`∫ conj(φ) U`, which is wrong by at most `‖φ‖ b` for the bound `b`."""
    position, wavenumber, angle = bundle.splines.frame

    def weight(y: np.ndarray) -> np.ndarray:
        return state.at(y + position).conj() * np.exp(1j * wavenumber * y) * np.exp(1j * angle)

    accuracy = _accuracy(bundle, state, bounds)
    grid, samples, misfits = rule_for(weight, bundle.cuts(state.tame), bundle.size, accuracy)
    misfits = misfits + np.sqrt((grid.weights * state.rounding_at(grid.x + position) ** 2).sum(1))
    # Cauchy-Schwarz on the sum of misfit times norm over the pieces, weighted by about those norms.
    norms = bundle.size(np.asarray(grid.x[:, 0])) * np.sqrt(grid.widths) + 1e-150
    weights = [1.0, (misfits / norms)[:, None]]
    mass, weighted = abs(bundle.quadratic(grid, weights)) + bundle.cancellation(grid, weights)
    size = np.sqrt(sum(integral(lambda x: abs(state.at(x)) ** 2, state.tame, _NORM_ACCURACY)))
    bars = size * bounds + state.error * (np.sqrt(mass) + bounds)
    return bundle.linear(grid, samples), bars + np.sqrt(misfits @ norms * weighted)


def mass_between(ends: tuple[float, float], bundle: Bundle, bounds: np.ndarray) -> np.ndarray:
    """`∫ |U|²` over an interval. Its bar, `2 √mass b + b²`, can be below a matrix's rounding."""
    wave = bundle.splines
    nodes = np.unique(np.clip(wave.nodes, *(np.array(ends) - wave.frame.position)))
    if nodes.size < 2:
        return np.zeros(bounds.size)
    grid = make_grid(nodes, wave.degree + 1)
    masses, lost = bundle.quadratic(grid, [1.0])[0].real, bundle.cancellation(grid, [1.0])[0]
    if (spoilt := np.flatnonzero(is_spoilt(masses, lost, bounds))).size:
        parts = [part.quadratic(grid, [1.0])[0].real for _, part in bundle.as_splines(spoilt)]
        masses[spoilt] = np.concatenate(parts)
    return masses


def is_spoilt(masses: np.ndarray, lost: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Whether what was `lost` to cancellation matters beside the bars of these masses."""
    return lost > _NEGLIGIBLE * np.sqrt(masses.clip(0)) * np.nan_to_num(bounds)


def potential_energy(potential: Weight, bundle: Bundle) -> np.ndarray:
    """`∫ Re V |U|²`. It has no bar."""
    grid, samples, _ = _rule_for_density(bundle, potential, _MEAN_ACCURACY)
    return bundle.quadratic(grid, [samples.real])[0].real


def moments(bundle: Bundle) -> list[np.ndarray]:
    """The mass, and the mass times the mean wavenumber and its mean square. They have no bars."""
    grid = make_grid(np.unique(bundle.splines.nodes), bundle.splines.degree + 1)
    mass = bundle.quadratic(grid, [1.0])[0].real
    in_frame = bundle.quadratic(grid, [1.0], (0, 1))[0].imag
    square = bundle.quadratic(grid, [1.0], (1, 1))[0].real
    carrier = bundle.splines.frame.wavenumber
    return [mass, in_frame + carrier * mass, square + 2 * carrier * in_frame + carrier**2 * mass]


def _accuracy(bundle: Bundle, weight: Weight, bounds: np.ndarray) -> float:
    size = np.linalg.norm(bundle.size(weight.tame) * np.ptp(weight.tame) ** 0.5) or 1
    return max(np.fmin(_QUADRATURE_SHARE * np.fmin.reduce(bounds) / size, _COARSEST), _FINEST)


def _rule_for_density(bundle: Bundle, weight: Weight, accuracy: float) -> Rule:
    position, cuts = bundle.splines.frame.position, bundle.cuts(weight.tame)
    return rule_for(
        lambda y: weight.at(y + position), cuts, lambda y: bundle.size(y) ** 2, accuracy
    )
