"""The start of a run to a tolerance: its first mesh, its first step, and a cut of rough data."""

from dataclasses import replace

import numpy as np

from jaxschro.analysis.advice import tolerance_warning, usable_tolerance
from jaxschro.notices import Notice
from jaxschro.solvers.adaptive.meshes import discretise, resolve_initial_value, restart
from jaxschro.solvers.adaptive.smoothing import SHARP
from jaxschro.solvers.adaptive.state import Filter, Stopped
from jaxschro.solvers.adaptive.steps import set_step
from jaxschro.solvers.tolerance.budget import SPACE_SHARE, misfit_share, reserve_rounding
from jaxschro.solvers.tolerance.data_mesh import MISFIT_AIM, felt_by_wave, raise_floor
from jaxschro.solvers.tolerance.remesh import MESH_AIM, start_on
from jaxschro.solvers.tolerance.roughness import deep_cut, may_be_rough
from jaxschro.solvers.tolerance.state import ToleranceState

_LEAST_LEFT = 0.05  # of the initial value's own error. Less leaves the steps no room.
_REACHABLE, _HOPELESS = 3e-11, 1e-12  # of the norm: on easy problems, and on none
_FIRST_MISFIT = 0.03  # of the tolerance, for what the mesh misses of a rough initial value
_MOST_CELLS_PER_WAVE = 20  # Cells shorter still would only add rounding.
_CRANK_NICOLSON_ERROR, _PANEL_ERROR = 1 / 3, 600  # the constants of the error, for the first step
_DEFAULT_STEPS = 100  # A configuration with more asks for a shorter first step.


def begin(state: ToleranceState) -> ToleranceState:
    """Choose the first mesh and step, or stop if the tolerance is plainly out of reach."""
    state = replace(_check_tolerance(state), floor=state.mesh.marks)
    if may_be_rough(state.run.setup, state.tolerance):
        state = _cut_high_energies(_resolve_rough_data(state))
    if state.cut_centre is None:
        goal, margin = MESH_AIM * SPACE_SHARE * state.tolerance, state.last_change.margin
        state = resolve_initial_value(state, goal, 1.0, state.floor_mesh, margin)
    state = start_on(state, state.mesh)
    state = set_step(state, _first_step(state))
    return reserve_rounding(state, state.run.configuration.final_time, np.abs(state.run.u) ** 2)


def warnings(state: ToleranceState) -> list[Notice]:
    if not state.lowered_tolerance:
        return []
    return [tolerance_warning(state.tolerance, state.run.setup.data.norm)]


def _check_tolerance(state: ToleranceState) -> ToleranceState:
    setup = state.run.setup
    norm, carried = setup.data.norm, setup.data.initial_error
    if state.tolerance <= _LEAST_LEFT * carried:
        advice = f"about {2 * carried:.0e} can be reached"
        raise Stopped(state, f"the initial value is itself known only to {carried:.1e}; {advice}")
    lowered = float(usable_tolerance(state.tolerance, norm))
    if lowered < state.tolerance and "source" not in setup.problem.data:
        state = replace(state, lowered_tolerance=carried + lowered)
    if state.tolerance < _HOPELESS * norm:
        advice = f"{_REACHABLE * norm:.0e} can be reached at best"
        raise Stopped(state, f"the tolerance lies below the rounding; {advice}")
    return state


def _resolve_rough_data(state: ToleranceState) -> ToleranceState:
    """Refine for the initial value and for every narrow feature that the wave may meet."""
    setup, goal = state.run.setup, _FIRST_MISFIT * state.tolerance
    state, mesh = raise_floor(state, lambda meter: [meter.initial], goal)
    state = restart(state, mesh, discretise(state, mesh, padded=False))
    run = state.run
    felt = felt_by_wave(run.discretisation, np.abs(run.u) ** 2, 0, run.time_left, ahead=True)
    state, mesh = raise_floor(state, felt, misfit_share(setup) * MISFIT_AIM * state.tolerance)
    state = restart(state, mesh, discretise(state, mesh, padded=False))
    return resolve_initial_value(state, goal, 0, state.floor_mesh)


def _cut_high_energies(state: ToleranceState) -> ToleranceState:
    """Choose a deep cut if that pays, and coarsen the mesh for the waves that it leaves."""
    if (cut := deep_cut(state.run, state.tolerance)) is None:
        return state
    if cut.reachable is not None:
        raise Stopped(
            state,
            "the wave holds frequencies too high for this tolerance, through a jump or a narrow "
            "feature of the data, or the initial value at a wall; about "
            f"{cut.reachable:.1g} can be reached",
        )
    mesh, width = state.mesh, cut.shortest_wave / _MOST_CELLS_PER_WAVE
    surplus = np.floor(np.log2(width / np.diff(mesh.nodes))).clip(0).astype(int)
    mesh = mesh.with_levels((mesh.levels - surplus).clip(0)).union(state.floor_mesh)
    state = replace(state, mesh=mesh, filter=Filter(cut.cutoff, SHARP))
    return replace(state, cut_centre=cut.centre, cut_share=cut.share)


def _first_step(state: ToleranceState) -> float:
    """Estimate the step from the error of a wave with a normal spread of frequencies."""
    run, row, power = state.run, state.run.configuration, state.power
    frequency = np.hypot(*run.discretisation.frequencies(run.u, run.data_time))
    constant = _CRANK_NICOLSON_ERROR if power == 2 else _PANEL_ERROR
    growth = constant * np.sqrt(run.start.mass) * frequency * row.final_time
    k = (state.tolerance / growth) ** (1 / power) / frequency if growth else np.inf
    if state.filter.order == SHARP and state.filter.cutoff:
        k = min(k, 1 / state.filter.cutoff)
    return min(k, run.k) if power == 2 or row.steps > _DEFAULT_STEPS + len(row.time_cuts) else k
