"""What the estimators and the bound read: a block of steps, sampled at the quadrature points.

Arrays are `(cells, points, 2, lanes)`. A fixed mesh and a mesh change fill in the same record,
so both go through the same formulas.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxschro.arrays import Array, pad_rows, widen
from jaxschro.banded.lanes import after, before, cell_products, split, sum_cells, times_i
from jaxschro.scheme.clock import Clock
from jaxschro.scheme.equation import Equation
from jaxschro.space.basis import Basis
from jaxschro.space.grid import Grid, gauss_rule

TIME_POINTS, TIME_WEIGHTS = gauss_rule(3)


class Spline(NamedTuple):
    """A spline `V` with its companions, as coefficients."""

    v: Array
    z: Array  # -Δₕ V
    pgv: Array  # P(gV)
    pf: Array | None  # P f


class Sampled(NamedTuple):
    """The same at the quadrature points."""

    v: Array
    z: Array
    pgv: Array
    pf: Array | None
    residual: Array  # V'' + Z
    kinks: Array | None  # at degree 1, the jumps of V' at the nodes


class Data(NamedTuple):
    """`g` and `f` at the time levels, and at the three Gauss times of each step."""

    g: Array
    f: Array | None
    g_within: list[Array]
    f_within: list[Array | None]
    spread: Array  # the paper's p_n


class Steps(NamedTuple):
    grid: Grid
    alpha: Array
    k: Array
    data: Data
    levels: Sampled  # U, with one lane more than there are steps
    change: Sampled  # U after a step less U before it
    slope: Sampled  # ∂̄W
    # P(gU) and P f on the step's own mesh, at its start and middle. None for an autonomous
    # equation on a fixed mesh, where both follow from the levels.
    projections: tuple[tuple[Array, Array | None], tuple[Array, Array | None]] | None
    widths: tuple[Array, Array, Array]  # h for the levels, the change and the slope


def sample(basis: Basis, spline: Spline) -> Sampled:
    v, z, pgv = (basis.evaluate(part) for part in spline[:3])
    pf = None if spline.pf is None else basis.evaluate(spline.pf)
    if basis.degree > 1:
        return Sampled(v, z, pgv, pf, z + basis.evaluate(spline.v, 2), None)
    slopes = basis.evaluate(spline.v, 1)[:, 0]
    return Sampled(v, z, pgv, pf, z, pad_rows(slopes[1:] - slopes[:-1], 1, 1))


def slope_of(start: Spline, increment: Array, alpha: Array, k: Array) -> Array:
    """`∂̄W`, from the level at the start of the step, projected onto the step's mesh."""
    w_start = times_i(alpha * start.z + start.pgv)
    if start.pf is not None:
        w_start -= start.pf
    return (-2 / k) * (increment * (1 / k) + w_start)


def sample_data(equation: Equation, grid: Grid, clock: Clock, count: int) -> Data:
    times = [clock.times(0, count + 1), *(clock.times(at, count) for at in TIME_POINTS)]
    g = [equation.g(grid, t) for t in times]
    f = [None if equation.source is None else split(equation.f(grid.x, t)) for t in times]
    at_nodes = [equation.g_at_nodes(grid, t) for t in times]
    level, *within = (samples[:, :, None] for samples in g)
    return Data(level, f[0], within, f[1:], _spread(g, at_nodes))


def _spread(g: list[Array], at_nodes: list[Array]) -> Array:
    """The largest distance of `g`, over a step, from its mid-range at the step's middle."""

    def extremes(points: Array, nodes: Array) -> Array:
        # A potential may be singular at a node, where it is never integrated.
        ends = [jnp.where(jnp.isfinite(end), end, points[:, 0]) for end in (nodes[:-1], nodes[1:])]
        high = low = ends[0]
        for column in (ends[1], *(points[:, q] for q in range(points.shape[1]))):
            high, low = jnp.maximum(high, column), jnp.minimum(low, column)
        return jnp.stack([high.max(axis=0), (-low).max(axis=0)])

    level, *within = map(extremes, g, at_nodes)
    centre = (within[1][0] - within[1][1]) / 2
    over_step = jnp.stack([before(level), after(level), *within]).max(axis=0)
    return (over_step - np.array([[1], [-1]]) * centre).max(axis=0)


def root(square: Array) -> Array:
    """A square root whose derivative is finite at zero."""
    nothing = square <= 0
    return jnp.where(nothing, 0, jnp.sqrt(jnp.where(nothing, 1, square)))


def cell_squares(grid: Grid, samples: Array, widths: Array | None = None) -> Array:
    """Each cell's share of the squared norm; with `widths`, of `h²` times the samples."""
    squares = cell_products(grid.weights, samples, samples)
    return squares if widths is None else squares * widen(widths, 2)[:, None] ** 4


def norm(grid: Grid, samples: Array, widths: Array | None = None) -> Array:
    return root(sum_cells(cell_squares(grid, samples, widths)))


def between(levels: Array, fraction: float) -> Array:
    """The linear interpolant in time."""
    return (1 - fraction) * before(levels) + fraction * after(levels)
