"""One step of the modified scheme that takes a run onto another mesh."""

from collections.abc import Callable

import numpy as np

from jaxschro.arrays import pad_rows
from jaxschro.runs.kernels import call
from jaxschro.runs.run import Run
from jaxschro.runs.stage import Stage
from jaxschro.scheme.change import Overlay, change_mesh
from jaxschro.scheme.options import Options
from jaxschro.scheme.record import keep_jump
from jaxschro.space.basis import basis_on
from jaxschro.space.grid import Grid, capacity_for, make_grid, points_for
from jaxschro.space.space import Space
from jaxschro.space.splines import containing_cells

_SMALLEST_CAPACITY = 2048  # the step is rare, so padding is cheaper than compiling


def step_onto(
    run: Run, new: Stage, options: Options, before_booking: Callable[[np.ndarray], None]
) -> None:
    """`before_booking` sees the step's record."""
    old, degree = run.stage, run.configuration.degree
    union = np.union1d(old.nodes, new.nodes)
    capacity = max(_SMALLEST_CAPACITY, capacity_for(union.size - 1, per_octave=1))
    grid = make_grid(union, points_for(degree), capacity)
    common = np.intersect1d(old.nodes, new.nodes)
    widths = [
        np.diff(it)[containing_cells(it, grid.nodes[:-1])] for it in (old.nodes, new.nodes, common)
    ]
    overlay = Overlay(_on(grid, old), _on(grid, new), np.stack(widths, axis=1))
    previous = old.wave(run.u)
    u = _resized(previous.coefficients, capacity + degree)
    outcome = call(
        change_mesh,
        Options(options.estimate, options.solver, block=1),
        overlay,
        old.equation_on(grid),
        u,
        run.clock(1),
    )
    new_u, record = map(np.asarray, outcome)
    if not (np.isfinite(new_u).all() and np.isfinite(record).all()):
        raise run.overflow()
    if options.bound and run.defect is not None:
        run.ledger.charge({"jump": old.norm(run.defect)})
    record = keep_jump(record, run.position.jumps)
    run.audit.note(run.inspect(1, abs(run.u) ** 2))
    run.stage, run.u = new, _resized(new_u, new.space.basis.rows)
    before_booking(record)
    run.book(record, previous, steady=False)


def _on(grid: Grid, stage: Stage) -> Space:
    degree, space = stage.configuration.degree, stage.space
    rows = grid.widths.size + degree
    mass, stiffness = (_resized(band.T, rows).T for band in (space.mass, space.stiffness))
    mass[0, mass[0] == 0] = 1
    return Space(grid, basis_on(stage.nodes, degree, grid, rows), mass, stiffness)


def _resized(array: np.ndarray, rows: int) -> np.ndarray:
    return pad_rows(array[:rows], 0, max(0, rows - array.shape[0]))
