"""One step of the modified scheme that takes a run onto another mesh."""

from dataclasses import replace
from functools import partial

import numpy as np

from jaxschro.accounting.ledger import Charge
from jaxschro.backend.arrays import resized
from jaxschro.backend.kernels import call
from jaxschro.scheme.change import Overlay, change_mesh
from jaxschro.scheme.record import keep_jump
from jaxschro.solvers.adaptive.state import S
from jaxschro.solvers.adaptive.steps import settle_jump
from jaxschro.solvers.stepping.discretisation import Discretisation
from jaxschro.space.basis import basis_on
from jaxschro.space.ends import rows_of
from jaxschro.space.grid import Grid, capacity_for, make_grid, points_for
from jaxschro.space.space import Space
from jaxschro.space.splines import containing_cells

_SMALLEST_CAPACITY = 2048  # The step is rare, so padding is cheaper than compiling.


def step_onto(state: S, new: Discretisation) -> S:
    """Take one step from the present mesh onto `new`, and accept it whatever its error."""
    run, options = state.run, replace(state.options, block=1, fused=False, with_shares=False)
    old, degree = run.discretisation, run.configuration.degree
    union = np.union1d(old.nodes, new.nodes)
    capacity = union.size - 1
    if options.solver != "host":
        capacity = max(_SMALLEST_CAPACITY, capacity_for(capacity, per_octave=1))
    grid = make_grid(union, points_for(degree), capacity)
    meshes = old.nodes, new.nodes, np.intersect1d(old.nodes, new.nodes)
    widths = [np.diff(nodes)[containing_cells(nodes, grid.nodes[:-1])] for nodes in meshes]
    overlay = Overlay(_on(grid, old), _on(grid, new), np.stack(widths, axis=1))
    previous = old.wave(run.u)
    u = resized(previous.coefficients, overlay.new.basis.rows)
    arguments = options, overlay, old.equation_on(grid), u, run.clock(1)
    new_u, record = call(options.solver, change_mesh, 2, *arguments)
    if not (np.isfinite(new_u).all() and np.isfinite(record).all()):
        raise run.overflow()
    if options.bound and run.defect is not None:
        run.enter(Charge.INITIAL_VALUE, old.norm(run.defect))
    record = np.asarray(keep_jump(record, run.position.jumps is not None))
    run.charge_misfits(run.measure_misfits(1, np.abs(run.u) ** 2))
    run.enter(Charge.ROUNDING, run.rounding_charge(run.k, np.abs(run.u) ** 2))
    run.discretisation, run.u = new, resized(new_u, new.space.basis.rows)
    run.charge_misfits(new.meter.in_space(run.t, run.t + run.k, np.abs(run.u) ** 2))
    state = settle_jump(state, record)
    run.book(record, partial(previous.blend, new.wave(run.u)), steady=False)
    return state


def _on(grid: Grid, disc: Discretisation) -> Space:
    """The space of `disc`, with its basis evaluated on a finer grid."""
    degree, space = disc.configuration.degree, disc.space
    rows = rows_of(grid.widths.size, degree)
    mass, stiffness = (resized(band.T, rows).T for band in (space.mass, space.stiffness))
    mass[0, mass[0] == 0] = 1
    basis = basis_on(disc.nodes, degree, grid, space.basis.periodic, rows)
    seam = None if space.seam is None else resized(space.seam, rows)
    return Space(grid, basis, mass, stiffness, seam)
