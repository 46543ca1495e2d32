"""The next mesh of a run to a tolerance, and the move onto it."""

from dataclasses import replace

import numpy as np

from jaxschro.accounting.ledger import Charge
from jaxschro.scheme.advance import Limits, Stepped
from jaxschro.solvers.adaptive import steps
from jaxschro.solvers.adaptive.meshes import MARGIN, discretise, log_change, restart
from jaxschro.solvers.adaptive.smoothing import SHARP, LowPass
from jaxschro.solvers.tolerance.budget import budget_of
from jaxschro.solvers.tolerance.state import LastChange, ToleranceState
from jaxschro.space.meshes.bisection import Bisection
from jaxschro.space.meshes.marking import equidistribute
from jaxschro.space.wave import Wave, transfer

MESH_AIM = 0.4  # of the allowed spatial error, so that a new mesh lasts for a while
_FIRST_SMOOTHING = 0.01  # of the tolerance, to remove the noise of the first projection
_SMOOTHING = 0.03  # of the budget, for the noise of all later mesh changes together
_MOST_SMOOTHING = 1 / 8  # of the budget at one change, so that later ones can be paid too
_MOST_LOSS = 3  # times the smoothing. A mesh that loses more was coarsened too far.
_FREQUENT = 100  # steps between changes: about what a change costs
_WIDEN, _NARROW = 1.4, 0.8  # the margin after a frequent change, and after a rare one


def design_mesh(state: ToleranceState, stepped: Stepped, limits: Limits) -> Bisection:
    """The mesh on which the last step attempted would have had equal errors in all cells."""
    run, margin = state.run, state.last_change.margin
    rate, peak, jump = limits.space @ steps.last_record(stepped)
    sizes = {"space_flat": rate, "gap": max(peak, jump) if run.defect is None else peak}
    squares = steps.cell_indicators(state, stepped, sizes)
    mesh = equidistribute(state.mesh, squares, run.configuration.degree, MESH_AIM, margin)
    return mesh.union(state.floor_mesh)


def start_on(state: ToleranceState, mesh: Bisection) -> ToleranceState:
    """Start again from the initial value, projected onto this mesh and filtered."""
    disc, t = state.run.discretisation, state.run.data_time
    is_same = np.array_equal(mesh.marks, state.mesh.marks) and disc.cells == mesh.cells
    if state.solver != "host" or not is_same:
        disc = discretise(state, mesh)
    u = disc.projected_initial[0]
    if state.cut_centre is None:
        state, u = steps.smooth(state, disc, u, _FIRST_SMOOTHING * state.tolerance)
    else:
        low_pass = LowPass(disc, u, t, SHARP, state.cut_centre)
        u, _ = low_pass.within(state.cut_share * state.tolerance, state.filter.cutoff)
    return restart(state, mesh, disc, u)


def remember_wave(state: ToleranceState) -> ToleranceState:
    """Keep the last step's wave. Each try at a mesh starts from it, so only one jump is paid."""
    wave = state.run.discretisation.wave(state.run.u)
    return replace(state, before_jump=(state.mesh.marks, wave.nodes, wave.coefficients))


def move_to(state: ToleranceState, mesh: Bisection) -> ToleranceState:
    """Project the wave onto this mesh and filter it. The next accepted step pays for the jump."""
    run, since = state.run, state.last_change.t
    if run.history.steps == 0:
        return start_on(state, mesh)
    if state.before_jump is None:
        state = remember_wave(steps.pay_for_jump(state))
    assert state.before_jump is not None
    marks, nodes, coefficients = state.before_jump
    wave = Wave(nodes, coefficients, run.configuration.periodic)
    # This jump takes the place of any earlier try.
    budget = budget_of(replace(state, jump=state.jump._replace(distance=None)))
    elapsed, left = run.t - since, run.configuration.final_time - since
    earned = _SMOOTHING * budget.spendable * elapsed / left
    allowed = min(state.jump.gap + earned, _MOST_SMOOTHING * budget.unspent)
    for candidate in (mesh, mesh.union(Bisection(mesh.roots, marks))):
        disc = discretise(state, candidate)
        state, u = steps.smooth(state, disc, transfer(wave, disc.nodes, disc.space), allowed)
        if (distance := wave.distance(disc.wave(u))) <= _MOST_LOSS * allowed:
            break
    state = steps.jump_to(replace(state, mesh=candidate), disc, u, distance, Charge.MESH_CHANGE)
    return steps.set_step(state, run.k)


def confirm_change(state: ToleranceState) -> ToleranceState:
    """Log a new mesh once it has carried a step. Frequent changes make the next reach further."""
    run, last = state.run, state.last_change
    factor = _WIDEN if run.history.steps - last.step < _FREQUENT else _NARROW
    margin = float(np.clip(last.margin * factor, MARGIN, 1))
    return log_change(replace(state, last_change=LastChange(run.t, run.history.steps, margin)))
