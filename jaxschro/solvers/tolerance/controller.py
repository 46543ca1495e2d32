"""Solving so that the bound ends below a tolerance: no step that exceeds its share is accepted."""

from dataclasses import replace

import numpy as np

from jaxschro.accounting.ledger import Charge
from jaxschro.problem.configuration import MAX_STEPS
from jaxschro.results.status import WindowTooSmall
from jaxschro.scheme.advance import MOST_STEPS, Limits, Stepped
from jaxschro.scheme.options import PANEL
from jaxschro.solvers.adaptive import steps
from jaxschro.solvers.adaptive.loop import Algorithm
from jaxschro.solvers.adaptive.smoothing import SHARP, LowPass
from jaxschro.solvers.adaptive.state import Filter, Patience, Stopped
from jaxschro.solvers.tolerance import remesh, start
from jaxschro.solvers.tolerance.budget import (
    Budget,
    budget_of,
    misfit_share,
    out_of_reach,
    reserve_rounding,
    step_limits,
)
from jaxschro.solvers.tolerance.data_mesh import MISFIT_AIM, felt_by_wave, raise_floor
from jaxschro.solvers.tolerance.roughness import CUT
from jaxschro.solvers.tolerance.state import ToleranceState
from jaxschro.space.meshes.bisection import Bisection

_WINDOW_SHARE = 0.1  # of the budget. A wave that costs more at the rim needs a new window.
_WINDOW_PAUSE = 4 * PANEL  # steps in an attempt: all are lost if the wave leaves its window
_STEP_ROUNDING = 2e-15  # of the norm: what each step adds to the bound at least
_SAFETY = 0.95  # on a new step, so that it is not refused at once
_GROW_BELOW = 0.8  # of the step that the error allows. A smaller gain does not repay new factors.
_LEAST_FACTOR, _MOST_FACTOR = 0.1, 2  # on the step at once; the error's law holds only so far
_HOLD = 3 * PANEL  # steps that do not grow after a refusal, so that their length does not swing
_FIRST_IN_PIECE = 1 / 4  # of the data's time scale. A pulse's short steps must not outlast it.
_SHORTEN_FIRST = 2  # Before a costly mesh change, a step that is this much too long is shortened.
_COARSEN_BELOW = 0.6  # of the cells. A smaller saving does not repay the jump.
_TIME_GAIN, _SPACE_GAIN = 0.8, 0.9  # An error above this part of the best so far is no progress.
_TIME_PATIENCE, _SPACE_PATIENCE = 14, 4  # such attempts in a row, before the run gives up
_NEAR_ROUNDING, _ROUNDING_PATIENCE = 1e-7, 2  # Below this part of the norm, finer cells do harm.
_CLEANING = 0.02  # of the budget, for the removal of noise that shorter steps do not lower


def turn(state: ToleranceState) -> ToleranceState:
    """Attempt some steps, accept those that are within their share, and adjust the next ones.

    A step is accepted if its error is within `step_limits`, if the quadrature resolved the data
    during the attempt, and if the wave stayed inside its moving window.
    """
    run, budget = state.run, budget_of(state)
    limits, piece, k = _limits(state, budget), run.position.piece, run.k
    pause = _WINDOW_PAUSE if run.setup.is_window else MOST_STEPS
    state, stepped = steps.attempt(state, limits, pause=pause)
    misfits = []
    if taken := int(stepped.taken):
        misfits = run.measure_misfits(taken, stepped.envelope)
        later = [misfit for misfit in misfits if misfit.name != "initial value"]
        in_x, in_t = (sum(m.effect for m in later if m.variable == name) for name in "xt")
        if in_x + in_t > (allowed := misfit_share(run.setup) * budget.rate * k * taken):
            if in_t > in_x:
                state = replace(state, no_growth_until=run.step_times(taken)[-1])
                return steps.set_step(state, k / 2)
            return _refine_for_data(state, stepped, in_x, allowed)
        if run.window_charge(taken, stepped.envelope) > _WINDOW_SHARE * budget.spendable:
            raise WindowTooSmall(run.t)
        state = reserve_rounding(state, k * taken, stepped.envelope)
        if state.jump.distance is not None and run.position.jumps == Charge.MESH_CHANGE:
            state = remesh.confirm_change(state)
        state = replace(state, before_jump=None, in_time=Patience())
    state = steps.accept(state, stepped, misfits)
    return state if run.finished else _adjust(state, stepped, limits, k, piece)


def _limits(state: ToleranceState, budget: Budget) -> Limits:
    run = state.run
    if budget.spendable <= 0:
        raise Stopped(state, "the initial value and the mesh changes used up the tolerance")
    # Only on steady data does the present step foretell the later ones.
    if run.setup.problem.autonomous:
        steps_left = run.time_left / run.k
        if steps_left > MAX_STEPS:
            advice = "The wave turns too often in this run, so shorten it or raise eps"
            raise Stopped(state, f"the tolerance needs more than {MAX_STEPS:,} steps. {advice}")
        if (least := _STEP_ROUNDING * np.sqrt(run.start.mass) * steps_left) > budget.spendable:
            raise out_of_reach(state, "the steps are too many", least / budget.spendable)
    may_grow = steps.can_lengthen(state) and run.t >= state.no_growth_until
    return step_limits(state, budget, _GROW_BELOW**state.power if may_grow else -1)


def _adjust(
    state: ToleranceState, stepped: Stepped, limits: Limits, k: float, piece: int
) -> ToleranceState:
    """Choose the next step and mesh, after an attempt with steps `k` on this `piece` of time."""
    run, power, (in_time, in_space) = state.run, state.power, steps.fractions(limits, stepped)
    if stepped.refused and in_space > 1 and in_time < _SHORTEN_FIRST**power * in_space:
        return _refine(state, remesh.design_mesh(state, stepped, limits), in_space)
    if stepped.refused:
        # The steps after the refused one were measured too, and would be refused next.
        taken, measured = int(stepped.taken), int(stepped.block.sum())
        ahead = stepped.records[:, taken : min(measured, taken + 2 * state.options.grain)]
        return _shorten(state, float(np.nanmax(limits.time @ ahead)))
    if stepped.tripped:
        factor = (_SAFETY**power / in_time) ** (1 / power) if in_time > 0 else np.inf
        return steps.set_step(state, k * min(factor, _MOST_FACTOR))
    if run.position.piece != piece:
        least = _FIRST_IN_PIECE * run.setup.longest_step(run.position.piece)
        return steps.set_step(state, max(k, least) if state.order > 2 else k)
    mesh = remesh.design_mesh(state, stepped, limits)
    return remesh.move_to(state, mesh) if mesh.cells < _COARSEN_BELOW * state.mesh.cells else state


def _shorten(state: ToleranceState, in_time: float) -> ToleranceState:
    run, (best, futile) = state.run, state.in_time
    # The error of order 4 falls more slowly than that of the panels.
    power = state.order + 1 if state.order == 4 else state.power
    factor = max(_SAFETY * in_time ** (-1 / power), _LEAST_FACTOR)
    if in_time > _TIME_GAIN * best:
        futile, factor = futile + 1, min(factor, 1 / 2)
    state = replace(state, in_time=Patience(min(best, in_time), futile))
    if futile == 1 and run.history.steps and state.jump.distance is None:
        state, factor = _remove_noise(state), 1
    if futile >= _TIME_PATIENCE:
        raise out_of_reach(state, "shorter steps no longer lower the error", state.in_time.best)
    state = steps.set_step(state, run.k * factor)
    return replace(state, no_growth_until=max(state.no_growth_until, run.t + _HOLD * run.k))


def _remove_noise(state: ToleranceState) -> ToleranceState:
    """Filter out what the steps do not resolve. A jump of the data in time leaves much of that."""
    run, part, (old_cutoff, order, cleanings) = state.run, _CLEANING, state.filter
    if run.position.jumps == Charge.TIME_BREAKPOINT:
        part = max(part, CUT / np.count_nonzero(run.setup.time_jumps >= run.t))
    else:
        cleanings += 1
    low_pass = LowPass(run.discretisation, run.u, run.data_time, SHARP)
    u, cutoff = low_pass.within(part * budget_of(state).spendable, 1 / run.k)
    state = replace(state, filter=Filter(cutoff or old_cutoff, order, cleanings))
    return steps.filtered_to(remesh.remember_wave(state), u)


def _refine(state: ToleranceState, mesh: Bisection, in_space: float) -> ToleranceState:
    if state.in_space.best < np.inf:  # A second try only adds cells, so that tries cannot cycle.
        mesh = mesh.union(state.mesh)
    state = replace(state, in_space=state.in_space.after(in_space, _SPACE_GAIN))
    is_near_rounding = state.tolerance < _NEAR_ROUNDING * np.sqrt(state.run.start.mass)
    if state.in_space.futile >= (_ROUNDING_PATIENCE if is_near_rounding else _SPACE_PATIENCE):
        reason = "refining no longer lowers the spatial error"
        raise out_of_reach(state, reason, state.in_space.best)
    return remesh.move_to(state, mesh)


def _refine_for_data(
    state: ToleranceState, stepped: Stepped, misfit: float, allowed: float
) -> ToleranceState:
    run, end = state.run, state.run.t + state.run.k * float(stepped.taken)
    felt = felt_by_wave(run.discretisation, stepped.envelope, run.t, end)
    state, mesh = raise_floor(state, felt, MISFIT_AIM * allowed)
    if mesh.cells == state.mesh.cells:
        raise out_of_reach(state, "no mesh resolves the data", misfit / allowed)
    return remesh.move_to(state, mesh)


TOLERANCE = Algorithm(ToleranceState, start.begin, turn, start.warnings)
