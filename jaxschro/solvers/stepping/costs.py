"""Whether the host or compiled code finishes first, compiling included.

The figures were measured in seconds on one machine, but only their ratios matter.
`jaxschro bench auto` checks the choice.
"""

from collections.abc import Sequence

from jaxschro.solvers.stepping.run import Run
from jaxschro.solvers.stepping.setup import Setup

_LOADING_JAX = 1.5
_COMPILING = {"none": 1.5, "paper": 3.0, "bound": 4.0, "all": 5.0}  # one shape, on static data
# On the host, for each cell and step, with cubic splines:
_MEASURING = {"none": 0.05e-6, "paper": 0.8e-6, "bound": 0.9e-6, "all": 1.7e-6}
_SOLVE, _FACTORING = 0.12e-6, 0.5e-6
_CELLS_OF_OVERHEAD = 60  # what Python costs in each step
_COMPILED_GAIN, _GAIN_ELSEWHERE = 10, 3  # with Crank-Nicolson's estimates on static data, and not
_PANEL_BOUND = 0.6  # the cost of the panels' bound over that of Crank-Nicolson's
_DRIVEN_PANELS, _DRIVEN_STEPS = 3, 1.4  # the cost of measuring on driven data over static
_COMPILING_DRIVEN, _COMPILING_DRIVEN_ORDER = 1.6, 3  # likewise, of compiling estimates and steps
_SHAPES = 3  # An adaptive run is expected to compile so many.
_TELLING = 10  # Its steps say little of the rest until they cost compiling's work over this.


def _is_driven(setup: Setup) -> bool:
    return setup.problem.time_dependent or setup.configuration.frame == "moving"


def seconds_saved(setup: Setup) -> float:
    """What compiled code saves for each cell and step."""
    estimate, is_driven = setup.configuration.estimate, _is_driven(setup)
    solves = setup.order // 2 * (2 if is_driven and setup.order > 2 else 1)
    measuring = _MEASURING[estimate] * (_PANEL_BOUND if setup.panels and estimate == "bound" else 1)
    stepping = solves * (_SOLVE + _FACTORING * is_driven)
    is_static = setup.problem.autonomous and not is_driven
    measuring *= 1 if is_static else _DRIVEN_PANELS if setup.panels else _DRIVEN_STEPS
    is_tuned = is_static and not setup.panels and estimate != "none"
    gain = _COMPILED_GAIN if is_tuned else _GAIN_ELSEWHERE
    points_over_cubic = (setup.configuration.degree + 3) / 6
    return points_over_cubic * (stepping + measuring) * (1 - 1 / gain)


def seconds_to_compile(setup: Setup) -> float:
    stepping = (setup.order - 2) / 2 * (_COMPILING_DRIVEN_ORDER if _is_driven(setup) else 1)
    factor = 1 if setup.problem.autonomous else _COMPILING_DRIVEN
    return _COMPILING[setup.configuration.estimate] * factor + stepping


def host_is_faster(setups: Sequence[Setup]) -> bool:
    """Decide for uniform runs that would share one compiled shape."""
    rows = (setup.configuration for setup in setups)
    work = sum((row.cells + _CELLS_OF_OVERHEAD) * row.steps for row in rows)
    return work * seconds_saved(setups[0]) < _LOADING_JAX + seconds_to_compile(setups[0])


def work_left(run: Run) -> float:
    """Cells times steps, if the mesh stays and the steps are no shorter than their average."""
    k = max(run.k, run.t / (run.history.steps or 1))
    # The steps of a short pulse say nothing of those after it, so only this piece counts.
    return run.discretisation.capacity * (run.piece[1] - run.t) / k


def compiling_pays(run: Run, work_done: float) -> bool:
    """Decide for an adaptive run that has been on the host so far."""
    work = _SHAPES * seconds_to_compile(run.setup) / seconds_saved(run.setup)
    return work_done > work / _TELLING and work_left(run) > work
