"""A run as legs: in a moving window while one fits, then in a wider one, or in the fixed frame."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxschro.analysis.advice import unabsorbed_warning
from jaxschro.analysis.free import fft_errors
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.tree import variable
from jaxschro.inputs.leak import escape_energy
from jaxschro.problem.configuration import Configuration
from jaxschro.problem.problem import Problem, cut_at
from jaxschro.results.solution import ABSORBER_NUMBERS, Solution, without_result
from jaxschro.results.status import Ending, Status, stop
from jaxschro.scheme.record import ESTIMATORS
from jaxschro.solvers.adaptive.solver import run_adaptively
from jaxschro.solvers.monitor import Monitor
from jaxschro.solvers.moving_frame.window import NoWindow, Window, window_for
from jaxschro.solvers.stepping.setup import Setup
from jaxschro.solvers.stepping.summary import add_effectivity
from jaxschro.solvers.uniform.solver import solve_setups
from jaxschro.space.grid import capacity_for, make_grid
from jaxschro.space.wave import Frame

_MOST_LEGS = 12
_WIDENING = 1.6


def solve_group(
    problem: Problem,
    configurations: dict[str, Configuration],
    capacity: int,
    width: int,
    solver: str,
    monitor: Monitor,
) -> dict[str, Solution]:
    """Uniform runs, each in one frame. Those that follow one path go side by side."""
    groups: dict[Formula, dict[str, Setup]] = {}
    solutions, windows = {}, {}
    for key, configuration in configurations.items():
        setup = Setup(problem, configuration)
        try:
            if (window := _window(setup, 0.0, 0.0)) is not None:
                windows[key], setup = window, window.setup
        except Ending as ending:
            solutions[key] = without_result(configuration, ending)
        else:
            groups.setdefault(setup.problem.total_potential, {})[key] = setup
    for setups in groups.values():
        needed = [it.cells + it.repeats for key, it in setups.items() if key in windows]
        size = max([capacity, *(capacity_for(it, 16) for it in needed if it > capacity)])
        solutions |= solve_setups(setups, size, width, solver, monitor)
    for key in windows.keys() & solutions.keys():
        windows[key].to_fixed_frame(solutions[key])
        _complete(solutions[key], Setup(problem, configurations[key]))
    return solutions


def adapt(
    problem: Problem,
    configuration: Configuration,
    key: str,
    solver: str,
    compiled: Callable[[], str] | None,
    monitor: Monitor,
    most_work: float = np.inf,
) -> Solution:
    whole = setup = Setup(problem, configuration)
    so_far, start, least_width = None, 0.0, 0.0
    for leg in range(_MOST_LEGS + 1):
        try:
            window = _window(setup, start, np.inf if leg == _MOST_LEGS else least_width)
        except Ending as ending:
            so_far = so_far or without_result(configuration, ending)
            so_far.status, so_far._status = str(ending), ending.outcome
            break
        own = setup if window is None else window.setup
        if own is whole:
            return run_adaptively(whole, key, solver, compiled, monitor, most_work)
        own = _with_its_share(own, setup)
        part = run_adaptively(own, f"{key}-leg-{leg}", solver, compiled, monitor, most_work)
        if window is not None:
            window.to_fixed_frame(part)
            least_width = _WIDENING * own.cuts[-1] * part._left_window
        if part._left_window and not part["steps"]:
            continue
        so_far = _joined(so_far, part, start, configuration)
        if (
            not so_far.times
            or so_far.times[-1] == configuration.final_time
            or not (part._left_window or part._status == Status.OK)
        ):
            break
        start = so_far.times[-1]
        setup = _rest(whole, so_far)
    assert so_far is not None
    _complete(so_far, whole)
    return so_far


def _window(setup: Setup, start: float, least_width: float) -> Window | None:
    if setup.configuration.frame == "fixed":
        return None
    try:
        return window_for(setup.data, least_width)
    except NoWindow as reason:
        if setup.configuration.frame == "auto":
            return None
        raise stop(
            start, f'no moving window serves, since {reason}; frame = "auto" would go on'
        ) from None


def _with_its_share(leg: Setup, rest: Setup) -> Setup:
    """A leg that ends early leaves most of the tolerance to those after it, which cost more."""
    it, fraction = leg.configuration, leg.configuration.final_time / rest.configuration.final_time
    assert it.adaptive is not None and it.adaptive.tolerance is not None
    if fraction == 1:
        return leg
    carried = leg.data.initial_error
    tolerance = carried + max(it.adaptive.tolerance - carried, 0) * fraction / 4
    return replace(
        leg, configuration=replace(it, adaptive=replace(it.adaptive, tolerance=tolerance))
    )


def _rest(whole: Setup, so_far: Solution) -> Setup:
    """The problem from the end of the last leg on, in its own time. It carries the bound along."""
    problem, it, start = whole.problem, whole.configuration, so_far.times[-1]
    assert it.adaptive is not None
    potential = Formula(problem.data["potential"].tree({"t": variable("t") + start}))
    state = so_far._waves[start].as_state(so_far.numbers["bound"], None)
    later = replace(
        problem,
        potential=potential,
        initial=state,
        amplitude=None,
        phase=None,
        exact=None,
        normalize=False,
    )
    end = it.final_time - start
    configuration = replace(
        it,
        time_cuts=cut_at(0, end, [t - start for t in it.time_cuts]),
        times=(*(t - start for t in it.times if t > start), end),
        reference=False,
        normalize=False,
        adaptive=replace(it.adaptive, max_steps=max(1, it.adaptive.max_steps - so_far["steps"])),
    )
    return Setup(later, configuration)


def _joined(
    before: Solution | None, part: Solution, start: float, whole: Configuration
) -> Solution:
    """`part` began at `start`, with the bound of `before`."""
    if not part.times:
        return part
    wanted = {t - start: t for t in (*whole.times, whole.final_time) if t > start}
    waves = {
        wanted.get(t, t + start): wave for t, wave in part._waves.items() if t or before is None
    }
    if part._status == Status.STOPPED:
        part.status = str(stop(start + part.times[-1], part.status.partition(": ")[2]))
    part.history["t"] = part.history["t"] + start
    part.meshes = [(t + start, nodes) for t, nodes in part.meshes]
    numbers = part.numbers
    numbers["time_reached"] = max(waves, default=start)
    if before is not None:
        old, duration = before.numbers, part.times[-1]
        waves = {
            t: wave for t, wave in before._waves.items() if t in (0, *whole.times) or not waves
        } | waves
        part.history = {
            name: np.append(before.history[name], it)
            for name, it in part.history.items()
            if name in before.history
        }
        part.meshes, part.warnings = (
            before.meshes + part.meshes,
            list(dict.fromkeys(before.warnings + part.warnings)),
        )
        part.numbers = (
            {name: it for name, it in old.items() if "bound" in name}
            | numbers
            | {
                "steps": old["steps"] + numbers["steps"],
                "mesh_changes": old["mesh_changes"] + numbers["mesh_changes"] + 1,
                "total_dofs": old["total_dofs"] + numbers["total_dofs"],
                "mean_unknowns": (
                    start * old["mean_unknowns"] + duration * numbers["mean_unknowns"]
                )
                / (start + duration),
                "frame": "moving" if numbers["frame"] == "moving" else "both",
            }
        )
        for name in (
            *ESTIMATORS,
            "total",
            "global_time",
            "global_space",
            "global_total",
            "energy_drift",
        ):
            part.numbers.pop(name, None)  # each is that of one frame
    part._waves = waves
    return part


def _can_escape(whole: Setup, frame: Frame) -> bool:
    """Whether a packet on its classical path has the energy to reach a layer."""
    values, end = whole.configuration.values, whole.configuration.final_time
    alpha, scale = whole.problem.coefficients(values)
    g = scale * whole.problem.data["potential"].sample(values, frame.position, end).real
    return bool(alpha * frame.wavenumber**2 + g > escape_energy(whole.data, end, frame.position))


def _complete(solution: Solution, whole: Setup) -> None:
    """What belongs to the user's problem, and not to any leg. Errors are at the saved times."""
    it, problem, waves = whole.configuration, whole.problem, solution._waves
    solution._configuration, solution._left_window = it, False
    notices = problem.notices()
    for formula in (formula for formula in problem.data.values() if formula.past_ends):
        notices += whole.data.survey(formula, it.values).notices
    solution.warnings += [notice for notice in notices if notice not in solution.warnings]
    if not waves:
        return
    first, last = (waves[solution.times[i]].mass() for i in (0, -1))
    solution.numbers["mass_drift"] = abs(last - first) / (first or 1)
    if it.absorber and "unabsorbed" not in solution.numbers:
        solution.numbers |= dict.fromkeys(ABSORBER_NUMBERS, 0.0) | {"unabsorbed": last}
        if solution._status == Status.OK and _can_escape(whole, waves[it.final_time].frame):
            solution.warnings += unabsorbed_warning(last, np.sqrt(first), solution.bound)
    if it.reference == "fft":
        solution.numbers |= fft_errors(problem, it, whole.data.initial, waves)
    if exact := problem.data.get("exact"):
        grids = {
            t: make_grid(np.union1d(wave.places, np.linspace(it.cuts[0], it.cuts[-1], 257)), 10)
            for t, wave in waves.items()
        }
        squares = (
            np.sum(grid.weights * abs(waves[t](grid.x) - exact.sample(it.values, grid.x, t)) ** 2)
            for t, grid in grids.items()
        )
        solution.numbers["error"] = float(np.sqrt(max(squares)))
    add_effectivity(solution)
