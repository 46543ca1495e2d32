"""Observables and overlaps of a bundle of waves, with error bars.

A bar holds what the waves' bounds allow, the error of the state that it is taken with, and those of
the quadrature and of rounding.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxschro.formulas.formula import Formula
from jaxschro.formulas.rounding import with_rounding
from jaxschro.shapes import Array
from jaxschro.space.bundle import Bundle
from jaxschro.space.grid import make_grid
from jaxschro.space.quadrature import Rule, integral, rule_for

_PEAK_MARGIN = 1.5  # on the largest value of an observable that the samples show
_NORM_ACCURACY = 0.01  # of a state's mass, which only scales the bar
_MEAN_ACCURACY = 1e-8  # of integrals that have no bar
_NEGLIGIBLE = 1e-4  # of a mass's bar, which has no term for cancellation


class Weight(NamedTuple):
    """A formula as a function of `x`."""

    formula: Formula
    values: Mapping[str, float]  # of its other names, `t` among them
    tame: np.ndarray  # the cuts that its search made
    error: float = 0.0  # in L², if it is a state

    def at(self, x: np.ndarray) -> np.ndarray:
        return self.formula.sample(self.values, x, self.values["t"])

    def rounding_at(self, x: Array) -> np.ndarray:
        return with_rounding(self.formula, {**self.values, "x": x})[1]


def expectation(
    bundle: Bundle, weight: Weight, bounds: np.ndarray, accuracy: float
) -> tuple[np.ndarray, np.ndarray]:
    """`∫ a |U|²`, which is wrong by at most `2 ‖a U‖ b + max|a| b²` for the bound `b`."""
    grid, samples, misfits = _rule_for_density(bundle, weight, accuracy)
    everywhere = rule_for(weight.at, weight.tame, np.ones_like, 1.0).samples
    peak = max(np.nanmax(abs(part)) for part in (samples, everywhere, weight.at(weight.tame)))
    # On a piece, a polynomial's peak is at most its degree plus 1 times its mean size.
    doubt = ((bundle.splines.degree + 1) * misfits / np.sqrt(grid.widths))[:, None]
    doubt = doubt + weight.rounding_at(grid.x + bundle.splines.frame.position)
    weights = [samples, doubt, samples**2, doubt**2]
    forms, lost = bundle.quadratic(grid, weights).real, bundle.cancellation(grid, weights)
    missed, *squares = abs(forms[1:]) + lost[1:]
    weighted = np.sqrt(squares).sum(axis=0)
    return forms[0], 2 * weighted * bounds + _PEAK_MARGIN * peak * bounds**2 + missed + lost[0]


def overlap(
    bundle: Bundle, state: Weight, bounds: np.ndarray, accuracy: float
) -> tuple[np.ndarray, np.ndarray]:
    """`∫ conj(φ) U`, which is wrong by at most `‖φ‖ b` for the bound `b`."""
    position, wavenumber, angle = bundle.splines.frame

    def weight(y: np.ndarray) -> np.ndarray:
        return state.at(y + position).conj() * np.exp(1j * wavenumber * y) * np.exp(1j * angle)

    grid, samples, misfits = rule_for(weight, bundle.cuts(state.tame), bundle.size, accuracy)
    misfits = misfits + np.sqrt((grid.weights * state.rounding_at(grid.x + position) ** 2).sum(1))
    # Cauchy-Schwarz on the sum of misfit times norm over the pieces, weighted by about those norms.
    norms = bundle.size(np.asarray(grid.x[:, 0])) * np.sqrt(grid.widths) + 1e-150
    weights = [1.0, (misfits / norms)[:, None]]
    mass, weighted = abs(bundle.quadratic(grid, weights)) + bundle.cancellation(grid, weights)
    size = np.sqrt(sum(integral(lambda x: abs(state.at(x)) ** 2, state.tame, _NORM_ACCURACY)))
    bars = size * bounds + state.error * (np.sqrt(mass) + bounds)
    return bundle.linear(grid, samples), bars + np.sqrt(misfits @ norms * weighted)


def mass_between(bundle: Bundle, ends: tuple[float, float], bounds: np.ndarray) -> np.ndarray:
    """`∫ |U|²` over an interval. Its bar, `2 √mass b + b²`, can be below a matrix's rounding."""
    wave = bundle.splines
    nodes = np.unique(np.clip(wave.nodes, *(np.array(ends) - wave.frame.position)))
    if nodes.size < 2:
        return np.zeros(bounds.size)
    grid = make_grid(nodes, wave.degree + 1)
    masses, lost = bundle.quadratic(grid, [1.0])[0].real, bundle.cancellation(grid, [1.0])[0]
    harmless = _NEGLIGIBLE * np.sqrt(masses.clip(0)) * np.nan_to_num(bounds)
    if (spoilt := np.flatnonzero(lost > harmless)).size:
        parts = [part.quadratic(grid, [1.0])[0].real for part in bundle.as_splines(spoilt)]
        masses[spoilt] = np.concatenate(parts)
    return masses


def potential_energy(bundle: Bundle, potential: Weight) -> np.ndarray:
    """`∫ Re V |U|²`. It has no bar."""
    grid, samples, _ = _rule_for_density(bundle, potential, _MEAN_ACCURACY)
    return bundle.quadratic(grid, [samples.real])[0].real


def moments(bundle: Bundle) -> np.ndarray:
    """The mass, and the mass times the mean wavenumber and its mean square. They have no bars."""
    grid = make_grid(np.unique(bundle.splines.nodes), bundle.splines.degree + 1)
    mass = bundle.quadratic(grid, [1.0])[0].real
    own = bundle.quadratic(grid, [1.0], (0, 1))[0].imag
    square = bundle.quadratic(grid, [1.0], (1, 1))[0].real
    carrier = bundle.splines.frame.wavenumber
    return np.stack([mass, own + carrier * mass, square + 2 * carrier * own + carrier**2 * mass])


def _rule_for_density(bundle: Bundle, weight: Weight, accuracy: float) -> Rule:
    position, cuts = bundle.splines.frame.position, bundle.cuts(weight.tame)
    return rule_for(
        lambda y: weight.at(y + position), cuts, lambda y: bundle.size(y) ** 2, accuracy
    )
