"""One step of the modified scheme, from one mesh to another.

Every integral that involves both meshes is taken on their union, where it is exact.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxschro.backend.arrays import add_up, namespace, pad_rows
from jaxschro.backend.lanes import after, as_numbers, before, join, split, times, times_i
from jaxschro.backend.structs import map_arrays
from jaxschro.backend.tiles import totals
from jaxschro.banded.product import multiply
from jaxschro.banded.system import System
from jaxschro.scheme.clock import Clock
from jaxschro.scheme.data import TIME_POINTS, TIME_WEIGHTS, sample_data, spread_of
from jaxschro.scheme.equation import Equation
from jaxschro.scheme.estimates.bound import bound_squares
from jaxschro.scheme.estimates.measure import absorbed_squares, records_from
from jaxschro.scheme.estimates.paper import paper_squares
from jaxschro.scheme.estimates.samples import (
    Sampled,
    Spline,
    Steps,
    between,
    cell_squares,
    make_sampler,
    norm,
    slope_of,
)
from jaxschro.scheme.integrators.crank_nicolson import make_stepper
from jaxschro.scheme.options import Options
from jaxschro.scheme.record import TERMS
from jaxschro.shapes import Array, Samples, Scalar
from jaxschro.space.basis import Basis
from jaxschro.space.grid import Grid
from jaxschro.space.poisson import nodal_values
from jaxschro.space.space import Space


class Overlay(NamedTuple):
    """Both spaces, sampled on the union mesh and padded to one capacity."""

    old: Space
    new: Space
    widths: Array  # (cells, 3): h of the old mesh, the new one and their common coarsening


class _Projector(NamedTuple):
    grid: Grid
    basis: Basis
    stiffness: Array
    mass: System
    alpha: Scalar

    def __call__(self, *samples: Samples | None) -> list[Any]:
        """Projects each of the samples, all with one solve. None stays None."""
        xp = namespace(self.stiffness)
        given = [part for part in samples if part is not None]
        loads = self.basis.load(self.grid, xp.concatenate(given, axis=-1))
        solved = iter(xp.split(self.mass.solve(loads), len(given), axis=-1))
        return [None if part is None else next(solved) for part in samples]

    def sampled(self, v: Array, g: Array, f: Array | None) -> tuple[Sampled, Array | None]:
        """Samples `V`, and returns the jumps of `V'` too, which are all of `V''` at degree 1."""
        grid, basis, kinks = self.grid, self.basis, None
        z = self.mass.solve(multiply(self.stiffness, v))
        pgv, pf = self(times(g, basis.evaluate(v)), f)
        spline = Spline.apart(v, z, pgv, pf, self.alpha)
        sampler = make_sampler(grid, basis, self.alpha, None, for_paper=True, for_bound=False)
        if basis.degree == 1:
            kinks = pad_rows(namespace(v).diff(basis.evaluate(v, 1)[:, 0], axis=0), 1, 1)
        return Sampled(grid, sampler, spline, self.alpha, g, f), kinks


class _Combined:
    """Two sampled splines as one, whose samples are a function of theirs."""

    def __init__(self, combine: Callable[[list[Array]], Array], *parts: Sampled) -> None:
        self.combine, self.parts = combine, parts

    def __getattr__(self, name: str) -> Array:
        return self.combine([getattr(part, name) for part in self.parts])


def change_mesh(
    options: Options, overlay: Overlay, equation: Equation, u: Array, clock: Clock
) -> tuple[Array, Array]:
    """Returns the new level, and the step's record."""
    grid, k, alpha, solver = overlay.new.grid, clock.k, equation.alpha, options.solver
    old, new = (
        _Projector(grid, space.basis, space.stiffness, space.factor(space.mass, solver), alpha)
        for space in (overlay.old, overlay.new)
    )
    data, xp = sample_data(equation, grid, clock, 1), namespace(u)
    g_middle, f_middle = data.g_within[1], data.f_within[1]
    g_before, f_before = map_arrays(before, (data.g, data.f))
    g_after, f_after = map_arrays(after, (data.g, data.f))

    was, was_kinks = old.sampled(split(u[:, None]), g_before, f_before)
    v_start, z_start, pgv_start, pf_start = new(was.v, was.z, was.gv, f_before)
    start = Spline.apart(v_start, z_start, pgv_start, pf_start, alpha)

    # This is the ordinary step from ΠU, with what the projection misses added to the source.
    potential = new.basis.assemble(grid, as_numbers(g_middle)[..., 0])
    stepper = make_stepper(overlay.new, alpha, potential, k, solver)
    lost_u = was.v - new.basis.evaluate(start.v)
    missed = new.basis.load(grid, alpha * was.z + times(g_middle, lost_u))
    load = -0.5 * times_i(missed - alpha * multiply(overlay.new.stiffness, start.v))
    if f_middle is not None:
        load += new.basis.load(grid, f_middle)
    new_u = stepper.step(join(start.v)[:, 0], k, join(load)[:, 0])

    v = split(new_u[:, None])
    now, kinks = new.sampled(v, g_after, f_after)
    levels: Any = _Combined(partial(xp.concatenate, axis=-1), was, now)
    increment: Any = _Combined(lambda pair: pair[1] - pair[0], was, now)
    level_kinks = None if kinks is None else xp.concatenate([was_kinks, kinks], axis=-1)
    slope, slope_kinks = new.sampled(slope_of(start.rate(alpha), v - start.v, k), g_middle, None)
    pgu_middle, pf_middle = new(times(g_middle, between(levels.v, 0.5)), f_middle)
    steps = Steps(
        grid,
        alpha,
        k,
        data,
        levels=levels,
        increment=increment,
        slope=slope,
        projections=((pgv_start, pf_start), (pgu_middle, pf_middle)),
        widths=(overlay.widths[:, :2], overlay.widths[:, 2], overlay.widths[:, 1]),
        is_on_one_mesh=False,
    )
    squares = paper_squares(steps) if options.paper else {}
    if options.bound:
        gaps = nodal_values(grid, levels.load, level_kinks)
        slope_gaps = nodal_values(grid, slope.load, slope_kinks)
        squares |= bound_squares(steps, (gaps, slope_gaps), xp.zeros(()))
    if equation.layers is not None:
        squares |= absorbed_squares(grid, equation.layers, levels.v, None)
    if data.exact is not None:
        squares["error"] = cell_squares(grid, data.exact - levels.v)
    spread = spread_of(equation, grid, clock, data, 1) if options.paper else None
    record = records_from(options, totals(squares, ())[0], k, spread)
    if options.paper:
        lost_z = was.z - new.basis.evaluate(z_start)
        coarsening = add_up(
            weight * norm(grid, lost_u - k * alpha * (1 - at) * times_i(lost_z))
            for at, weight in zip(TIME_POINTS, TIME_WEIGHTS, strict=True)
        )
        record = record + (np.array(TERMS) == "C")[:, None] * coarsening
    return new_u, record
