"""Attempting steps, accepting them, and choosing their length, as both algorithms do."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxschro.accounting.ledger import Charge
from jaxschro.accounting.misfit import Misfit
from jaxschro.problem.checks import round_up
from jaxschro.problem.configuration import MAX_STEPS
from jaxschro.scheme.advance import MOST_STEPS, Limits, Stepped
from jaxschro.scheme.discrete import DiscreteProblem
from jaxschro.scheme.estimates.measure import SHARES
from jaxschro.scheme.options import PANEL
from jaxschro.scheme.record import TERMS, term
from jaxschro.shapes import Array
from jaxschro.solvers.adaptive.smoothing import LowPass
from jaxschro.solvers.adaptive.state import AdaptiveState, Effort, Jump, Patience, S, Stopped
from jaxschro.solvers.stepping.costs import step_work
from jaxschro.solvers.stepping.discretisation import Discretisation
from jaxschro.space.meshes.marking import TINY

_HOST_STEPS = 256  # in one call, so that the run can soon move to compiled code
_TRIAL_CELLS = 300  # On fewer cells, a wasted block costs less than a second call.
_MOST_PLANNED = 1000 * MAX_STEPS  # A smaller part of the run is lost in the rounding of t.
_FEWEST_DRIVEN_STEPS = 64  # Longer steps might pass over a change of the data.
_FEW_STEPS, _NEARLY_LONGEST = 8, 0.8  # Past these, a longer step does not repay new factors.


def attempt(
    state: S, limits: Limits, most: int = MAX_STEPS, pause: int = MOST_STEPS
) -> tuple[S, Stepped]:
    """Compute steps until one exceeds the `limits`. That step is refused, and ends the attempt.

    The steps before it, `stepped.taken` of them, do not count until `accept` books them.
    """
    run, disc, options = state.run, state.run.discretisation, state.options
    capacities, work = state.effort
    allowed = state.settings.max_steps - run.history.steps
    if allowed < min(options.grain, run.position.left):
        raise Stopped(state, f"it needs more than max_steps ({state.settings.max_steps:,})")
    clock = run.clock(min(most, allowed))
    discrete = DiscreteProblem(options, disc.space, disc.equation)
    if state.solver == "host":
        pause = min(pause, _HOST_STEPS)
        is_long = min(run.position.left, most, allowed) >= 2 * PANEL
        # After a change a refusal is likely, and would waste the rest of a block.
        if state.stepping.is_new(discrete, clock) and is_long and disc.capacity > _TRIAL_CELLS:
            pause = PANEL
            discrete = discrete._replace(options=replace(options, block=PANEL))
    elif disc.capacity not in capacities:
        capacities = (*capacities, disc.capacity)
    planned = step_work(run, min(pause, _HOST_STEPS, run.position.left))
    state.tally.spend(planned)
    stepped = state.stepping(discrete, run.outset(pause), clock, limits)
    computed = int(stepped.taken) + (discrete.options.block if stepped.refused else 0)
    state.tally.spend(step_work(run, computed) - planned)
    work += disc.capacity * computed
    return replace(state, effort=Effort(capacities, work)), stepped


def accept(state: S, stepped: Stepped, misfits: list[Misfit] | None = None) -> S:
    """Book the steps of an attempt that kept within the limits, and any jump before them."""
    if stepped.taken:
        state = settle_jump(state, stepped.records[:, : int(stepped.taken)])
        state = replace(state, in_space=Patience())
    state.run.accept(stepped, misfits)
    return state


def jump_to(state: S, disc: Discretisation, u: Array, distance: float, cause: Charge) -> S:
    """Replace the wave between two steps by one that lies this `distance` from it."""
    run = state.run
    run.discretisation, run.u, run.position.jumps = disc, u, cause
    return replace(state, jump=state.jump._replace(distance=distance))


def smooth(state: S, disc: Discretisation, u: Array, allowed: float) -> tuple[S, Array]:
    """Filter at most `allowed` out of `u`. The state remembers the cutoff for the next time."""
    low_pass = LowPass(disc, u, state.run.data_time, state.filter.order)
    u, cutoff = low_pass.within(allowed, state.filter.cutoff)
    return replace(state, filter=state.filter._replace(cutoff=cutoff)), u


def filtered_to(state: S, u: Array) -> S:
    """Jump to a filtered wave on the same mesh."""
    disc = state.run.discretisation
    return jump_to(state, disc, u, disc.wave(state.run.u).distance(disc.wave(u)), Charge.FILTER)


def pay_for_jump(state: S) -> S:
    """Charge the distance, and the gap before the jump. The next step's record has that after."""
    run, jump = state.run, state.jump
    if jump.distance is not None and run.position.jumps is not None:
        run.enter(run.position.jumps, jump.distance + jump.gap)
    return replace(state, jump=jump._replace(distance=None))


def settle_jump(state: S, records: Array) -> S:
    """Pay for any jump before the steps of these `records`, and prepare for one after them."""
    if (jump := state.jump).distance is not None:
        etas = jump.eta + float(term(records, "eta_before")[0])
        state.run.history.add_one_offs(C=jump.distance, S3=etas)
    eta, gap = (float(term(records, name)[-1]) for name in ("S0", "space_peak"))
    return replace(pay_for_jump(state), jump=Jump(None, eta, gap))


def set_step(state: S, k: float) -> S:
    """Plan equal steps, no longer than `k`, to the end of the present piece of time."""
    run, k = state.run, min(k, _longest_step(state))
    if not k * _MOST_PLANNED > run.configuration.final_time:
        cause = "through data that are too rough for this tolerance"
        raise Stopped(state, f"the time step fell to rounding level, {cause}")
    steps = max(state.options.grain, round_up((run.piece[1] - run.t) / k))
    if steps != run.position.left:
        run.plan(steps)
    return state


def can_lengthen(state: AdaptiveState) -> bool:
    has_room = state.run.position.left > _FEW_STEPS + 2 * (state.options.grain - 1)
    return has_room and state.run.k < _NEARLY_LONGEST * _longest_step(state)


def _longest_step(state: AdaptiveState) -> float:
    run, settings = state.run, state.settings
    is_driven = (settings.tolerance or settings.tol_time) and not run.setup.problem.autonomous
    default = run.configuration.final_time / (_FEWEST_DRIVEN_STEPS if is_driven else 1)
    for_data = run.setup.longest_step(run.position.piece) if settings.tolerance else np.inf
    return min(settings.max_time_step or default, for_data)


def weights(*rows: dict[str, float]) -> Array:
    """Rows of `Limits`, from the weights of named terms."""
    return np.array([[row.get(name, 0.0) for name in TERMS] for row in (*rows, {}, {})[:3]])


def last_record(stepped: Stepped) -> Array:
    """The record of the refused step, or else of the last that was taken."""
    taken = int(stepped.taken)
    return stepped.records[:, taken if stepped.refused else taken - 1]


def cell_indicators(state: AdaptiveState, stepped: Stepped, sizes: dict[str, Any]) -> np.ndarray:
    """Share the square of each of the `sizes` among the cells, like the term that names it."""
    squares = np.full(state.mesh.cells, TINY)
    for name, size in sizes.items():
        shares = stepped.shares[SHARES.index(name), state.run.discretisation.meter.cells]
        squares += size**2 * shares / (shares.sum() or 1)
    return squares


def fractions(limits: Limits, stepped: Stepped) -> tuple[float, float]:
    """The errors of the last step in time and in space, as fractions of what the limits allow."""
    column = last_record(stepped)
    return float((limits.time @ column).max()), float((limits.space @ column).max())
