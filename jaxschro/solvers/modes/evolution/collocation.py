"""Panels of Gauss collocation for `c' = -i (Λ + Σ a(t) D) c`, for many rows at once.

The diagonal is solved exactly, and the terms are iterated. On a panel, `a` is its interpolant at
the stages and `c` is a polynomial, so every norm here is integrated exactly.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from jaxschro.backend.arrays import add_up, namespace, real_times
from jaxschro.backend.loops import scanned, while_loop
from jaxschro.shapes import Array, Scalar
from jaxschro.space.grid import gauss_rule, legendre_values

MOST_ITERATIONS = 16  # the iteration converges only while a panel times `‖a D‖` is below about 1


class Tables(NamedTuple):
    """On a panel of length 1. Series are in the orthonormal Legendre basis."""

    butcher: Array  # (stages, stages)
    to_series: Array  # from the values at the start and the stages
    to_end: Array  # from a series
    values: Array  # from a series to twice as many Gauss points, times the roots of their weights
    slopes: Array  # likewise, the derivative
    spread: Array  # from the stages to those points


class Operators(NamedTuple):
    energies: Array  # (modes,)
    matrices: Array  # (terms, modes, modes)
    outside: Array  # (1 + terms, rank, modes)
    weights: Array  # (3, modes): the basis's `ModeWeights`
    zones: tuple[Array, ...]  # factors of the mass near the walls, and then in each layer


class Stretch(NamedTuple):
    """Some panels of one length that are to be solved."""

    start: Array  # (modes, rows)
    strays: Array  # `a`, as (panels, terms, stages, rows)
    length: Scalar  # of a panel
    enough: Array  # (rows,): a panel's iteration ends once no row moves by more


class Panels(NamedTuple):
    """Norms are roots of the mean square over each panel, as `(panels, rows)`."""

    series: Array  # (modes, stages + 1, panels, rows)
    iterations: Array  # (panels,)
    defect: Array
    outside: Array
    weighted: Array  # (3, panels, rows)
    applied: Array  # (terms, panels, rows): of each shape times the wave
    zones: Array  # (zones, panels, rows)


@cache
def tables_for(stages: int) -> Tables:
    nodes, (points, weights) = gauss_rule(stages)[0], gauss_rule(2 * stages)
    from_stages = np.linalg.inv(legendre_values(nodes, stages))
    scales, roots = np.sqrt(2 * np.arange(stages + 1) + 1), np.sqrt(weights)[:, None]
    return Tables(
        integrals_to(nodes, stages),
        np.linalg.inv(legendre_values(np.append(0, nodes), stages + 1)),
        scales,
        roots * legendre_values(points, stages + 1),
        roots * legendre.legval(2 * points - 1, legendre.legder(np.diag(scales), scl=2)).T,
        legendre_values(points, stages) @ from_stages,
    )


def integrals_to(fractions: np.ndarray, stages: int) -> np.ndarray:
    """From values at the stages to their interpolant's integral up to each part of the panel."""
    to_legendre = np.linalg.inv(legendre.legvander(2 * gauss_rule(stages)[0] - 1, stages - 1))
    return legendre.legval(2 * fractions - 1, legendre.legint(to_legendre, lbnd=-1, scl=0.5)).T


def collocate(tables: Tables, operators: Operators, stretch: Stretch) -> Panels:
    start, strays, length, enough = stretch
    xp, (modes, rows) = namespace(start), start.shape
    panels, terms, stages, _ = strays.shape
    stacked = operators.matrices.reshape(-1, modes)
    turning = 1j * length * operators.energies[:, None, None] * tables.butcher
    inverse = xp.linalg.inv(xp.eye(stages) + turning)
    free, forced = inverse.sum(axis=2)[..., None], inverse @ (-1j * length * tables.butcher)

    def panel(first: Array, a: Array) -> tuple[Array, tuple[Array, Array]]:
        unforced = free * first[:, None]

        def iterate(state: tuple) -> tuple:
            count, c, _ = state
            products = real_times(stacked, c.reshape(modes, -1)).reshape(terms, *c.shape)
            new = unforced + forced @ add_up(a[m] * products[m] for m in range(terms))
            change = new[:, -1] - c[:, -1]
            return count + 1, new, ((change.real**2 + change.imag**2).sum(axis=0) > enough**2).any()

        def goes_on(state: tuple) -> Array:
            return state[2] & (state[0] < MOST_ITERATIONS)

        count, c, moves = xp.zeros((), int), unforced, xp.ones((), bool)
        if terms:
            count, c, _ = while_loop(xp, goes_on, iterate, (count, c, moves))
        series = real_times(tables.to_series, xp.concatenate([first[:, None], c], axis=1))
        return real_times(tables.to_end[None], series)[:, 0], (series, count)

    series, iterations = scanned(panel, start, strays)[1]
    series = xp.moveaxis(series, 0, 2).reshape(modes, stages + 1, -1)
    a = real_times(tables.spread, xp.moveaxis(strays, 0, 2).reshape(terms, stages, panels * rows))
    measures = _measure(tables, operators, series, a, length)
    return Panels(
        series.reshape(modes, -1, panels, rows),
        iterations,
        *(part.reshape(*part.shape[:-1], panels, rows) for part in measures),
    )


def _measure(
    tables: Tables, operators: Operators, series: Array, a: Array, length: Scalar
) -> tuple[Array, ...]:
    """The last axis holds the panels and the rows together."""
    xp, terms = namespace(series), len(a)

    def acting(matrix: Array) -> Array:
        return real_times(matrix, series.reshape(len(series), -1)).reshape(-1, *series.shape[1:])

    def with_terms(base: Array, parts: list[Array]) -> Array:
        return add_up([base, *(a[m] * real_times(tables.values, parts[m]) for m in range(terms))])

    def norms(values: Array) -> Array:
        return xp.sqrt(_squares(values.reshape(-1, values.shape[-1])))

    inside = [acting(matrix) for matrix in operators.matrices]
    pushed = [acting(factor) for factor in operators.outside]
    # This is the defect divided by i.
    free = tables.values * operators.energies[:, None, None] - 1j / length * tables.slopes
    defect = with_terms(free @ series, inside)
    outside = with_terms(real_times(tables.values, pushed[0]), pushed[1:])
    nothing = xp.zeros((0, series.shape[-1]))
    applied = [norms(inside[m]) + norms(pushed[m + 1]) for m in range(terms)]
    return (
        norms(defect),
        norms(outside),
        xp.sqrt(operators.weights**2 @ _squares(series)),
        xp.stack(applied) if terms else nothing,
        xp.stack([norms(acting(factor)) for factor in operators.zones]),
    )


def _squares(values: Array) -> Array:
    """The sum of the squared moduli along the last axis but one."""
    xp = namespace(values)
    if xp is not np:
        return (values.real**2 + values.imag**2).sum(axis=-2)
    parts = np.ascontiguousarray(values).view(float)
    sums = np.einsum("...ij,...ij->...j", parts, parts)
    return sums[..., ::2] + sums[..., 1::2]
