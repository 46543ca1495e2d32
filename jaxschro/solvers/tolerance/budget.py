"""How a tolerance is shared out among the steps.

A part is set aside for the terms that the bound takes the maximum of, and for jumps. What is left
unspent of the rest is spread over what remains of the run: half of it by time, and half equally
over the pieces of time, so that a short pulse gets enough.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxschro.accounting.ledger import Charge
from jaxschro.scheme.advance import Limits
from jaxschro.shapes import Array
from jaxschro.solvers.adaptive.state import Stopped
from jaxschro.solvers.adaptive.steps import weights
from jaxschro.solvers.stepping.setup import Setup
from jaxschro.solvers.tolerance.state import ToleranceState

_FOR_PEAKS, _FOR_JUMPS = 0.08, 0.05  # the parts of the tolerance that are set aside
SPACE_SHARE = 0.2  # of a step's share. Cells are cheaper than steps, so time gets most.
_MISFIT_SHARE, _MISFIT_SHARE_IN_WINDOW = 0.05, 0.25  # of a step's share too
_ROUNDING_SHARE = 0.6  # of the tolerance, at most: the steps need the rest
_ADVICE_MARGIN = 3  # on a tolerance that is suggested, so that it is likely to be reached


class Budget(NamedTuple):
    unspent: float
    spendable: float  # by steps; the rest is kept for jumps
    rate: float  # what steps may spend in a unit of time, on this piece
    for_jump: float  # the most that the next step's record may show as a jump


def misfit_share(setup: Setup) -> float:
    """A window's potential is a small difference of large values, whose rounding is a misfit."""
    return _MISFIT_SHARE_IN_WINDOW if setup.is_window else _MISFIT_SHARE


def budget_of(state: ToleranceState) -> Budget:
    """What is left, after what is owed to the rounding ahead and to a jump that is not yet paid."""
    run, jump, tolerance = state.run, state.jump, state.tolerance
    rounding, defect = state.rounding_rate * run.time_left, 0.0
    if run.defect is not None:
        defect = run.discretisation.norm(run.defect)
        owed = defect + run.discretisation.meter.initial.effect + rounding
    else:
        owed = 0 if jump.distance is None else jump.distance + jump.gap
        owed += rounding - run.setup.data.initial_error
    unspent = tolerance * (1 - _FOR_PEAKS) - float(run.ledger.spent) - owed
    spendable = max(unspent - _FOR_JUMPS * tolerance, unspent / 2)
    final_time, (start, end) = run.configuration.final_time, run.piece
    pieces = len(run.setup.time_cuts) - 1
    density = 1 / final_time + 1 / (pieces * (end - start))
    pieces_left = pieces - run.position.piece - (run.t - start) / (end - start)
    rate = spendable * density / (run.time_left / final_time + pieces_left / pieces)
    return Budget(unspent, spendable, rate, unspent - spendable + defect)


def step_limits(state: ToleranceState, budget: Budget, slack: float) -> Limits:
    """What one step may add to the bound. A step that would add more is refused."""
    setup, share = state.run.setup, budget.rate * state.run.k
    # Each jump of the data in time costs the gap on both of its sides.
    peak = _FOR_PEAKS * state.tolerance / (1 + 2 * setup.time_jumps.size)
    in_time = weights({"time": 1 / ((1 - SPACE_SHARE - misfit_share(setup)) * share)})
    in_space = {"space": SPACE_SHARE * share, "space_peak": peak, "jump": budget.for_jump}
    rows = ({name: 1 / allowed} for name, allowed in in_space.items())
    return Limits(in_time, weights(*rows), np.float64(slack))


def reserve_rounding(state: ToleranceState, duration: float, envelope: Array) -> ToleranceState:
    """Set aside what rounding will take if it goes on as in this `duration`, or stop the run."""
    run, charge = state.run, state.run.rounding_charge(duration, envelope)
    # A short pulse says nothing of the time after it.
    if run.setup.problem.autonomous or not run.history.steps and duration > run.piece[1] / 2:
        state = replace(state, rounding_rate=charge / duration)
    total = run.ledger.charged(Charge.ROUNDING) + max(charge, state.rounding_rate * run.time_left)
    carried = run.setup.data.initial_error if run.history.steps else 0
    left = state.tolerance + carried - float(run.ledger.spent)
    if total > _ROUNDING_SHARE * state.tolerance or charge > _ROUNDING_SHARE * left:
        cause = f"the rounding of the potential and of the phase can move the wave by {total:.1e}"
        raise Stopped(state, f"{cause}; about {2 * total / _ROUNDING_SHARE:.0e} can be reached")
    return state


def out_of_reach(state: ToleranceState, reason: str, excess: float) -> Stopped:
    """Stop with an error `excess` times what is allowed, and suggest a larger tolerance."""
    advice = f"about {_ADVICE_MARGIN * excess * state.tolerance:.0e} may be within reach"
    return Stopped(state, f"{reason}, through rounding or data that are too rough; {advice}")
