"""One step of the modified scheme that takes a run onto another mesh."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from jaxschro.accounting.ledger import Charge
from jaxschro.backend.arrays import resized
from jaxschro.backend.kernels import call
from jaxschro.scheme.change import Overlay, change_mesh
from jaxschro.scheme.options import Options
from jaxschro.scheme.record import keep_jump
from jaxschro.shapes import Array
from jaxschro.solvers.stepping.discretisation import Discretisation
from jaxschro.solvers.stepping.run import Run
from jaxschro.space.basis import basis_on
from jaxschro.space.ends import rows_of
from jaxschro.space.grid import Grid, capacity_for, make_grid, points_for
from jaxschro.space.space import Space
from jaxschro.space.splines import containing_cells

_SMALLEST_CAPACITY = 2048  # the step is rare, so padding is cheaper than compiling


def step_onto(
    run: Run, new: Discretisation, options: Options, before_booking: Callable[[Array], None]
) -> None:
    """`before_booking` sees the step's record."""
    old, degree = run.discretisation, run.configuration.degree
    union = np.union1d(old.nodes, new.nodes)
    capacity = union.size - 1
    if options.solver != "host":
        capacity = max(_SMALLEST_CAPACITY, capacity_for(capacity, per_octave=1))
    grid = make_grid(union, points_for(degree), capacity)
    common = np.intersect1d(old.nodes, new.nodes)
    widths = [
        np.diff(it)[containing_cells(it, grid.nodes[:-1])] for it in (old.nodes, new.nodes, common)
    ]
    overlay = Overlay(_on(grid, old), _on(grid, new), np.stack(widths, axis=1))
    previous = old.wave(run.u)
    u = resized(previous.coefficients, overlay.new.basis.rows)
    new_u, record = call(
        options.solver,
        change_mesh,
        2,
        replace(options, block=1, fused=False, with_shares=False),
        overlay,
        old.equation_on(grid),
        u,
        run.clock(1),
    )

    if not (np.isfinite(new_u).all() and np.isfinite(record).all()):
        raise run.overflow()
    if options.bound and run.defect is not None:
        run.enter(Charge.INITIAL_VALUE, old.norm(run.defect))
    record = np.asarray(keep_jump(record, run.position.jumps is not None))
    run.charge_misfits(run.inspect(1, np.abs(run.u) ** 2))
    run.enter(Charge.ROUNDING, run.rounding_charge(run.k, np.abs(run.u) ** 2))
    run.discretisation, run.u = new, resized(new_u, new.space.basis.rows)
    run.charge_misfits(new.meter.in_space(run.t, run.t + run.k, np.abs(run.u) ** 2))
    before_booking(record)
    run.book(record, partial(previous.blend, new.wave(run.u)), steady=False)


def _on(grid: Grid, discretisation: Discretisation) -> Space:
    degree, space = discretisation.configuration.degree, discretisation.space
    rows = rows_of(grid.widths.size, degree)
    mass, stiffness = (resized(band.T, rows).T for band in (space.mass, space.stiffness))
    mass[0, mass[0] == 0] = 1
    basis = basis_on(discretisation.nodes, degree, grid, space.basis.periodic, rows)
    return Space(
        grid, basis, mass, stiffness, None if space.seam is None else resized(space.seam, rows)
    )
