"""Whether the host or compiled code finishes first, compiling included.

The figures were measured in seconds on one core, but only their ratios matter.
`jaxschro bench backends` checks the choice.
"""

from jaxschro.problem.problem import Problem
from jaxschro.problem.rows import Rows
from jaxschro.solvers.stepping.run import Run
from jaxschro.solvers.stepping.setup import Setup

OF_A_ROW = 0.015  # to set an adaptive run up
_MESH, _MESH_CELL, _ATTEMPT, _ATTEMPT_CELL = 1.5e-3, 2e-5, 2e-3, 5e-6
_BETWEEN_WALLS, _ON_A_RING = 0.8, 2.0
_LOADING_JAX = 1.5
_COMPILING = {"none": 2.5, "paper": 5.0, "bound": 6.0, "all": 8.5}  # one shape, on static data
_COMPILING_TWO_ORDERS = 0.8  # what orders 4, 6 and 8 each add
# On the host, for each cell and step, with cubic splines:
_MEASURING = {"none": 0.05e-6, "paper": 0.6e-6, "bound": 0.75e-6, "all": 1.25e-6}
_SOLVE, _FACTORING = 0.06e-6, 0.22e-6
_CELLS_OF_OVERHEAD = 60  # what Python costs in each step
_COMPILED_GAIN, _GAIN_ELSEWHERE = 7, 3  # with Crank-Nicolson's estimates, and without
_PANEL_BOUND = 0.75  # the cost of the panels' bound over that of Crank-Nicolson's
_MEASURING_DRIVEN, _COMPILING_DRIVEN = 2.6, 1.4  # the cost on driven data over that on static
_COMPILING_FOR_A_CARD = 3  # times as long as for a CPU; for an H100 it was 2 to 3.6
_SHAPES = 3  # An adaptive run is expected to compile so many.
_TELLING = 10  # Its steps say little of the rest until they cost compiling's work over this.


def _is_driven(setup: Setup) -> bool:
    return setup.problem.time_dependent or setup.configuration.frame == "moving"


def mesh_work(cells: int) -> float:
    return _MESH + _MESH_CELL * cells


def step_work(run: Run, steps: int) -> float:
    """Returns the host's work for one attempt, so that a race does not depend on the backend."""
    cells = run.discretisation.nodes.size + _CELLS_OF_OVERHEAD
    work = _ATTEMPT + _ATTEMPT_CELL * cells + steps * cells * _seconds_on_host(run.setup)
    return work * (_ON_A_RING if run.configuration.periodic else _BETWEEN_WALLS)


def seconds_saved(setup: Setup) -> float:
    """What compiled code saves for each cell and step."""
    is_plain = setup.panels or setup.configuration.estimate == "none"
    return _seconds_on_host(setup) * (1 - 1 / (_GAIN_ELSEWHERE if is_plain else _COMPILED_GAIN))


def _seconds_on_host(setup: Setup) -> float:
    estimate, is_driven = setup.configuration.estimate, _is_driven(setup)
    solves = setup.order // 2 * (2 if is_driven and setup.order > 2 else 1)
    measuring = _MEASURING[estimate] * (_PANEL_BOUND if setup.panels and estimate == "bound" else 1)
    stepping = solves * (_SOLVE + _FACTORING if is_driven else _SOLVE)
    measuring *= _MEASURING_DRIVEN if is_driven or not setup.problem.autonomous else 1
    points_over_cubic = (setup.configuration.degree + 3) / 6
    return points_over_cubic * (stepping + measuring)


def seconds_to_compile(setup: Setup) -> float:
    stepping = (setup.order - 2) / 2 * _COMPILING_TWO_ORDERS
    factor = 1 if setup.problem.autonomous else _COMPILING_DRIVEN
    return _COMPILING[setup.configuration.estimate] * factor + stepping


def host_is_faster(problem: Problem, rows: Rows, *, than_a_card: bool = False) -> bool:
    """Decide for uniform runs that would share one compiled shape."""
    setup = Setup(problem, rows.first)
    work = rows.setting(lambda row: float(row.cells + _CELLS_OF_OVERHEAD) * row.steps).sum()
    compiling = seconds_to_compile(setup) * (_COMPILING_FOR_A_CARD if than_a_card else 1)
    return bool(work * seconds_saved(setup) < _LOADING_JAX + compiling)


def work_left(run: Run) -> float:
    """Cells times steps, if the mesh stays and the steps are no shorter than their average."""
    k = max(run.k, run.t / (run.history.steps or 1))
    # The steps of a short pulse say nothing of those after it, so only this piece counts.
    return run.discretisation.capacity * (run.piece[1] - run.t) / k


def compiling_pays(run: Run, work_done: float) -> bool:
    """Decide for an adaptive run that has been on the host so far."""
    work = _SHAPES * seconds_to_compile(run.setup) / seconds_saved(run.setup)
    return work_done > work / _TELLING and work_left(run) > work
