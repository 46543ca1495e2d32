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
from jaxschro.scheme.discrete import DiscreteProblem
from jaxschro.scheme.estimates.bound import Gaps, bound_squares
from jaxschro.scheme.estimates.measure import (
    SHARES,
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
from jaxschro.shapes import Array, Band, Lanes, Records, Samples, Scalar, Vector
from jaxschro.space.grid import Grid
from jaxschro.space.poisson import point_values


class Prepared(NamedTuple):
    """All that is computed once for a mesh and a step size."""

    steppers: Steppers
    potential: Band | None  # of a static, real g
    sampler: Sampler
    mass: System
    edge_probes: Array | None  # with absorbers


class Measured(NamedTuple):
    """The levels of a block, and what was measured of its steps."""

    levels: Lanes  # from the first wave on
    envelope: Array  # each row's largest |coefficient|²
    records: Records
    shares: dict[str, Array]  # (cells, 2, lanes), if the options ask for them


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


def prepare(discrete: DiscreteProblem, k: Scalar) -> Prepared:
    options, space, equation = discrete
    grid = space.grid
    static_g = equation.static_g(grid) if equation.potential is None else None
    steppers = integrator_for(options.order).prepare(discrete, k)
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
    discrete: DiscreteProblem,
    prepared: Prepared,
    u: Vector,
    clock: Clock,
    *,
    tail: Samples,
    steps: Any,
) -> Measured:
    """Takes a block of steps from `u`, of which only the first `steps` count."""
    options, space, equation = discrete
    grid = space.grid
    data = sample_data(equation, grid, clock, options.block)
    march = integrator_for(options.order).march
    levels, envelope = march(discrete, prepared.steppers, u, clock, data)
    lanes = stored(split(levels))
    is_measured = options.bound or equation.layers is not None
    weights = weights_for(options.block, steps) if options.panels and is_measured else None
    tables = _tables(discrete, prepared, lanes, data, k=clock.k, weights=weights)
    whole = _sampled(tables)
    gaps = _nodal_gaps(options, *whole)
    kept = SHARES if options.with_shares else ()

    def squares_on(tile: tuple[_Tables, Gaps, Samples]) -> dict[str, Array]:
        tables, gaps, tail = tile
        return _squares(options, tables, _sampled(tables), gaps=gaps, tail=tail, weights=weights)

    # With folded tables the paper's norms keep no samples, so tiles would only add copies.
    keeps_samples = options.bound or not equation.autonomous or prepared.potential is None
    if is_tiled(
        grid.widths, fused=options.fused and keeps_samples, is_driven=not equation.autonomous
    ):
        squares, shares = totals_by_tiles(squares_on, (tables, gaps, tail), grid.widths, kept)
    else:
        by_cell = _squares(options, tables, whole, gaps=gaps, tail=tail, weights=weights)
        squares, shares = totals(by_cell, kept)
    if prepared.edge_probes is not None:
        squares |= at_edges(prepared.edge_probes, lanes)
    spread = spread_of(equation, grid, clock, data, options.block) if options.paper else None
    records = records_from(options, squares, clock.k, spread, weights)
    return Measured(lanes, envelope, records, shares)


def _tables(
    discrete: DiscreteProblem,
    prepared: Prepared,
    u: Lanes,
    data: Data,
    *,
    k: Scalar,
    weights: PanelWeights | None,
) -> _Tables:
    options, space, equation = discrete
    grid, basis, alpha, g_middle = space.grid, space.basis, equation.alpha, data.g_within[1]
    solve = prepared.mass.solve

    def project(samples: Samples | None) -> Lanes | None:
        return None if samples is None else solve(basis.load(grid, samples))

    def completed(v: Lanes, g: Samples, f: Samples | None) -> Spline:
        if (potential := prepared.potential) is None:
            bends = multiply(space.stiffness, v)
            weighted = basis.load(grid, times(g, stored(basis.evaluate(v))))
            if not options.paper:
                return Spline(v, solve(bends + weighted * (1 / alpha)), project(f))
            return Spline.apart(v, solve(bends), solve(weighted), project(f), alpha)
        if not options.paper:
            joint = solve(multiply(space.stiffness + potential * (1 / alpha), v))
            return Spline(v, joint, project(f))
        # One row loop over twice the lanes is faster than two.
        bands = namespace(v).stack([space.stiffness, potential], axis=-1)
        both = solve(multiply(bands, v[:, None]))
        return Spline.apart(v, both[:, 0], both[:, 1], project(f), alpha)

    levels = Spline(u, u, None) if options.estimate == "none" else completed(u, data.g, data.f)
    slope = middle = None
    if options.bound and not options.panels:
        slope = completed(slope_of(before(levels.rate(alpha)), change(u), k), g_middle, None)
    elif options.paper:  # It reads nothing of the slope's P(gV).
        v = slope_of(before(levels.rate(alpha)), change(u), k)
        slope = Spline(v, v, None, z=solve(multiply(space.stiffness, v)))
    if levels.z is not None and not equation.autonomous:
        # The paper's steps are Crank-Nicolson's, whose equation gives P(gU) at their middle.
        pf = project(data.f_within[1])
        unforced = change(u) * (1 / k) if pf is None else change(u) * (1 / k) - pf
        middle = stored(times_i(unforced) - alpha * between(levels.z, 0.5)), pf
    drift = None if weights is None or not options.bound else drift_of(levels, alpha, k, weights)
    sampler, layers = prepared.sampler, equation.layers
    return _Tables(grid, sampler, alpha, k, data, levels, slope, middle, drift, layers)


def _sampled(tables: _Tables) -> tuple[Sampled, Sampled | None]:
    """Returns the levels, and the slope if there is one."""
    grid, sampler, alpha, data = tables.grid, tables.sampler, tables.alpha, tables.data
    slope = tables.slope and Sampled(grid, sampler, tables.slope, alpha, data.g_within[1], None)
    return Sampled(grid, sampler, tables.levels, alpha, data.g, data.f), slope


def _nodal_gaps(options: Options, levels: Sampled, slope: Sampled | None) -> Gaps:
    """They reach across cells, so they are found on the whole mesh and not in tiles."""
    if not options.bound:
        return None, None
    return levels.nodal_gaps, None if options.panels or slope is None else slope.nodal_gaps


def _squares(
    options: Options,
    tables: _Tables,
    sampled: tuple[Sampled, Sampled | None],
    *,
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
        steps = Steps(
            grid,
            tables.alpha,
            tables.k,
            data,
            levels=levels,
            increment=increment,
            slope=slope,
            projections=projections,
            widths=(grid.widths, grid.widths, grid.widths),
            is_on_one_mesh=True,
        )
        if options.paper:
            squares |= paper_squares(steps)
        if options.bound and not options.panels:
            squares |= bound_squares(steps, gaps, tail)
    if weights is not None and tables.drift is not None:
        w = point_values(levels.bubbles, gaps[0])
        squares |= panel_squares(
            levels, w, tables.drift, data, k=tables.k, tail=tail, weights=weights
        )
    if tables.layers is not None:
        squares |= absorbed_squares(grid, tables.layers, levels.v, weights)
    if data.exact is not None:
        squares["error"] = cell_squares(grid, data.exact - levels.v)
    return squares
