"""Solving one batch, on the host or on one device."""

from collections.abc import Callable
from contextlib import ExitStack

import numpy as np

from jaxschro.banded.system import compiled_solver
from jaxschro.execution.devices import find_devices, is_out_of_memory
from jaxschro.problem.problem import Problem
from jaxschro.results.solution import COMPARED, Solution, without_result
from jaxschro.results.status import Ending, Status
from jaxschro.solvers.adaptive.solver import uniform_twin
from jaxschro.solvers.comparison import add_error
from jaxschro.solvers.monitor import Cancelled, Monitor
from jaxschro.solvers.moving_frame.solver import adapt, solve_group
from jaxschro.solvers.stepping.costs import host_is_faster
from jaxschro.solvers.stepping.setup import Setup
from jaxschro.solvers.uniform.batching import Batch
from jaxschro.space.grid import capacity_for

Solved = dict[str, Solution]
_Compiled = Callable[[], str]


def solve_batch(
    problem: Problem, batch: Batch, device: str, worker: int, monitor: Monitor, solved: Solved
) -> None:
    """Rows enter `solved` as they finish, so that an interrupt or an error does not lose them.

    A batch that runs out of memory is halved.
    """
    monitor.check()
    problem.require_unchanged()
    try:
        # These settings are local to the thread. Numbers that overflow end in a row's status.
        with ExitStack() as stack, np.errstate(all="ignore"):

            def compiled() -> str:
                import jax

                devices = find_devices(device)
                stack.enter_context(jax.enable_x64(True))
                stack.enter_context(jax.default_device(devices[worker % len(devices)]))
                return compiled_solver(devices[0].platform)

            if batch.solver != "host":
                compiled()
            return _solve(problem, batch, compiled if batch.may_move else None, monitor, solved)
    except (MemoryError, RuntimeError, ValueError) as error:
        if not is_out_of_memory(error):
            raise
    left = batch.without(solved)
    if len(left.configurations) == 1 and left.width == 1:
        for key, it in left.configurations.items():
            solved[key] = without_result(it, Ending(Status.OUT_OF_MEMORY))
        return
    for half in left.halves():
        solve_batch(problem, half, device, worker, monitor, solved)


def _solve(
    problem: Problem, batch: Batch, compiled: _Compiled | None, monitor: Monitor, solutions: Solved
) -> None:
    items, solver = list(batch.configurations.items()), batch.solver
    for start in range(0, len(items), batch.width):
        group = dict(items[start : start + batch.width])
        if batch.capacity:
            solved = solve_group(problem, group, batch.capacity, batch.width, solver, monitor)
        else:
            solved = {
                key: adapt(problem, it, key, solver, compiled, monitor) for key, it in group.items()
            }
        for key, solution in solved.items():
            add_error(solution, problem, key, "host", compiled, monitor)
            adaptive = solution._configuration.adaptive
            if adaptive and adaptive.compare_uniform and solution._status == Status.OK:
                _compare_uniform(solution, problem, f"{key}-uniform", solver, compiled, monitor)
            solutions[key] = solution
        if len(solved) < len(group):
            raise Cancelled


def _compare_uniform(
    solution: Solution,
    problem: Problem,
    key: str,
    solver: str,
    compiled: _Compiled | None,
    monitor: Monitor,
) -> None:
    setup = Setup(problem, uniform_twin(solution))
    if solver == "host" and compiled is not None and not host_is_faster([setup]):
        solver = compiled()
    capacity = capacity_for(setup.cells + setup.repeats, per_octave=8)
    solution.uniform = solve_group(
        problem, {key: setup.configuration}, capacity, 1, solver, monitor
    )[key]
    add_error(solution.uniform, problem, key, "host", compiled, monitor)
    numbers = solution.uniform.numbers
    solution.numbers |= {f"uniform_{name}": numbers[name] for name in COMPARED if name in numbers}
