"""A block of steps on a fixed mesh, with its estimators.

Estimators do not feed back into the steps, so a block's time levels are their SIMD lanes.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxschro.backend.arrays import namespace, stored
from jaxschro.backend.lanes import before, split, times, times_i
from jaxschro.backend.structs import map_arrays
from jaxschro.backend.tiles import is_tiled, totals, totals_by_tiles
from jaxschro.banded.product import multiply
from jaxschro.banded.system import System
from jaxschro.scheme.clock import Clock
from jaxschro.scheme.data import Data, sample_data, spread_of
from jaxschro.scheme.equation import Equation
from jaxschro.scheme.estimates.bound import Gaps, bound_squares
from jaxschro.scheme.estimates.measure import (
    SHARES,
    Measured,
    absorbed_squares,
    at_edges,
    edge_probes,
    records_from,
)
from jaxschro.scheme.estimates.panels import PanelWeights, drift_of, panel_squares, weights_for
from jaxschro.scheme.estimates.paper import paper_squares
from jaxschro.scheme.estimates.samples import (
    Sampled,
    Sampler,
    Spline,
    Steps,
    between,
    cell_squares,
    change,
    make_sampler,
    slope_of,
)
from jaxschro.scheme.integrators.crank_nicolson import Steppers, static_potential
from jaxschro.scheme.integrators.interface import integrator_for
from jaxschro.scheme.options import Options
from jaxschro.shapes import Array, Band, Lanes, Samples, Scalar, Vector
from jaxschro.space.grid import Grid
from jaxschro.space.poisson import point_values
from jaxschro.space.space import Space


class Prepared(NamedTuple):
    """All that is computed once for a mesh and a step size."""

    steppers: Steppers
    potential: Band | None  # of a static, real g
    sampler: Sampler
    mass: System
    edge_probes: Array | None  # with absorbers


class _Tables(NamedTuple):
    """A block as coefficients, with what it takes to sample them."""

    grid: Grid
    sampler: Sampler
    alpha: Scalar
    k: Scalar
    data: Data
    levels: Spline
    slope: Spline | None  # for the paper's estimators and Crank-Nicolson's own bound
    middle: tuple[Lanes, Lanes | None] | None  # P(gU) and P f
    drift: Lanes | None  # for the bound of panels
    layers: Array | None


def prepare(options: Options, space: Space, equation: Equation, k: Scalar) -> Prepared:
    grid, is_static = space.grid, equation.potential is None
    static_g = equation.static_g(grid) if is_static else None
    steppers = integrator_for(options).prepare(options, space, equation, k)
    is_real = static_g is not None and not np.iscomplexobj(static_g)
    potential = static_potential(space, equation) if is_real else None
    sampler = make_sampler(
        grid,
        space.basis,
        equation.alpha,
        static_g,
        for_paper=options.paper,
        for_bound=options.bound,
    )
    mass = space.factor(space.mass, options.solver)
    probes = None if equation.layers is None else edge_probes(space, equation.layers)
    return Prepared(steppers, potential, sampler, mass, probes)


def run_block(
    options: Options,
    space: Space,
    equation: Equation,
    factors: Prepared,
    u: Vector,
    tail: Samples,
    clock: Clock,
    steps: Any,
) -> tuple[Lanes, Array, Measured]:
    """Returns the levels from `u` on, each row's largest `|coefficient|²`, and the records."""
    data = sample_data(equation, space.grid, clock, options.block)
    march = integrator_for(options).march
    levels, envelope = march(options, space, equation, factors.steppers, u, clock, data)
    lanes, is_measured = stored(split(levels)), options.bound or equation.layers is not None
    weights = weights_for(options.block, steps) if options.panels and is_measured else None
    tables = _tables(options, space, equation, factors, lanes, data, clock.k, weights)
    whole = _sampled(tables)
    gaps = whole[0].nodal_gaps, None if options.panels or whole[1] is None else whole[1].nodal_gaps
    kept = SHARES if options.with_shares else ()

    def squares_on(tile: tuple[_Tables, Gaps, Samples]) -> dict[str, Array]:
        return _squares(options, tile[0], _sampled(tile[0]), tile[1], tile[2], weights)

    # With folded tables the paper's norms keep no samples, so tiles would only add copies.
    keeps_samples = options.bound or not equation.autonomous or factors.potential is None
    if is_tiled(
        space.grid.widths, fused=options.fused and keeps_samples, is_driven=not equation.autonomous
    ):
        squares, shares = totals_by_tiles(squares_on, (tables, gaps, tail), space.grid.widths, kept)
    else:
        squares, shares = totals(_squares(options, tables, whole, gaps, tail, weights), kept)
    if factors.edge_probes is not None:
        squares |= at_edges(factors.edge_probes, lanes)
    spread = spread_of(equation, space.grid, clock, data, options.block) if options.paper else None
    records = records_from(options, squares, clock.k, spread, weights)
    return lanes, envelope, Measured(records, shares)


def _tables(
    options: Options,
    space: Space,
    equation: Equation,
    factors: Prepared,
    u: Lanes,
    data: Data,
    k: Scalar,
    weights: PanelWeights | None,
) -> _Tables:
    grid, basis, alpha, g_middle = space.grid, space.basis, equation.alpha, data.g_within[1]
    solve = factors.mass.solve

    def project(samples: Samples | None) -> Lanes | None:
        return None if samples is None else solve(basis.load(grid, samples))

    def completed(v: Lanes, g: Samples, f: Samples | None) -> Spline:
        if (potential := factors.potential) is None:
            bends = multiply(space.stiffness, v)
            weighted = basis.load(grid, times(g, stored(basis.evaluate(v))))
            if not options.paper:
                return Spline(v, solve(bends + weighted * (1 / alpha)), project(f))
            return Spline.apart(v, solve(bends), solve(weighted), project(f), alpha)
        if not options.paper:
            return Spline(
                v, solve(multiply(space.stiffness + potential * (1 / alpha), v)), project(f)
            )
        # One row loop over twice the lanes is faster than two.
        both = solve(
            multiply(namespace(v).stack([space.stiffness, potential], axis=-1), v[:, None])
        )
        return Spline.apart(v, both[:, 0], both[:, 1], project(f), alpha)

    levels = Spline(u, u, None) if options.estimate == "none" else completed(u, data.g, data.f)
    slope = middle = None
    if options.bound and not options.panels:
        slope = completed(slope_of(before(levels.rate(alpha)), change(u), k), g_middle, None)
    elif options.paper:  # It reads nothing of the slope's P(gV).
        v = slope_of(before(levels.rate(alpha)), change(u), k)
        slope = Spline(v, v, None, z=solve(multiply(space.stiffness, v)))
    if levels.z is not None and not equation.autonomous:
        # The scheme's own equation gives P(gU) at the middle of a step.
        pf = project(data.f_within[1])
        unforced = change(u) * (1 / k) if pf is None else change(u) * (1 / k) - pf
        middle = stored(times_i(unforced) - alpha * between(levels.z, 0.5)), pf
    drift = None if weights is None or not options.bound else drift_of(levels, alpha, k, weights)
    sampler, layers = factors.sampler, equation.layers
    return _Tables(grid, sampler, alpha, k, data, levels, slope, middle, drift, layers)


def _sampled(tables: _Tables) -> tuple[Sampled, Sampled | None]:
    """The levels and the slope."""
    grid, sampler, alpha, data = tables.grid, tables.sampler, tables.alpha, tables.data
    slope = tables.slope and Sampled(grid, sampler, tables.slope, alpha, data.g_within[1], None)
    return Sampled(grid, sampler, tables.levels, alpha, data.g, data.f), slope


def _squares(
    options: Options,
    tables: _Tables,
    sampled: tuple[Sampled, Sampled | None],
    gaps: Gaps,
    tail: Samples,
    weights: PanelWeights | None,
) -> dict[str, Array]:
    """The cells' shares in all the squared norms that the records need."""
    (levels, slope), grid, data = sampled, tables.grid, tables.data
    squares: dict[str, Array] = {}
    if slope is not None:
        projections = None
        if tables.middle is not None:
            start = map_arrays(before, (tables.levels.pgv, tables.levels.pf))
            projections = start, tables.middle
        # Sampling is linear, and a spline has fewer coefficients than samples to subtract.
        changes = map_arrays(change, tables.levels._replace(pf=None))
        increment = Sampled(grid, tables.sampler, changes, tables.alpha, data.g, None)
        widths = grid.widths, grid.widths, grid.widths
        steps = Steps(
            grid,
            tables.alpha,
            tables.k,
            data,
            levels,
            increment,
            slope,
            projections,
            widths,
            is_on_one_mesh=True,
        )
        squares |= paper_squares(steps) if options.paper else {}
        squares |= bound_squares(steps, gaps, tail) if options.bound and not options.panels else {}
    if weights is not None and tables.drift is not None:
        w = point_values(levels.bubbles, gaps[0])
        squares |= panel_squares(levels, w, tables.drift, data, tables.k, tail, weights)
    if tables.layers is not None:
        squares |= absorbed_squares(grid, tables.layers, levels.v, weights)
    if data.exact is not None:
        squares["error"] = cell_squares(grid, data.exact - levels.v)
    return squares
