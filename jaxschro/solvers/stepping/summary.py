"""From the state of a run to its solution."""

import numpy as np

from jaxschro.accounting.ledger import Charge
from jaxschro.analysis.advice import (
    LEAST_UNBOUND,
    data_warnings,
    order_warning,
    shift_hint,
    table_warning,
    unabsorbed_warning,
    warnings_for,
)
from jaxschro.analysis.free import fft_errors
from jaxschro.inputs.leak import escape_energy, leak_of
from jaxschro.notices import Code, Notice
from jaxschro.results.solution import NUMBERS, Solution, without_result
from jaxschro.results.status import Ending, Status
from jaxschro.scheme.record import ABSORBED, TOTALS
from jaxschro.solvers.stepping.run import Run
from jaxschro.spectrum.eigenpairs import mass_above


def summarise(run: Run, ending: Ending, solver: str = "host") -> Solution:
    configuration, discretisation, start = run.configuration, run.discretisation, run.start
    solution = without_result(configuration, ending)
    if ending.outcome == Status.FAILED:
        return solution
    if run.t not in run.waves:
        run.save(run.t, discretisation.wave(run.u))
    solution._waves, solution._solver = run.waves, solver
    solution.history = run.history.history(
        paper=configuration.estimate in ("all", "paper"),
        bound=configuration.estimate in ("all", "bound"),
        error="exact" in discretisation.problem.data,
    )
    last = discretisation.invariants(run.u, run.data_time)
    numbers = solution.numbers
    if run.history.steps:
        history = solution.history
        numbers |= {name: float(history[name][-1]) for name in history if name in NUMBERS}
        if "bound" in numbers:
            # A run may stop right after a jump.
            numbers["bound_space"] += float(run.ledger.bound) - numbers["bound"]
            numbers["bound"] = float(run.ledger.bound)
    numbers |= {
        "order": run.setup.achieved_order,
        "cells": discretisation.cells,
        "steps": run.history.steps,
        "energy_shift": discretisation.shift,
        "mass_drift": float(np.abs(last.mass - start.mass) / (start.mass or 1)),
        "energy_drift": float(np.abs(last.energy - start.energy) / (start.energy_scale or 1)),
    }
    if configuration.absorber:
        numbers |= {name: float(run.history.totals[TOTALS.index(name)]) for name in ABSORBED}
        numbers["unabsorbed"] = float(last.mass)
        numbers["absorber_leak"] = leak_of(run.setup.data, run.signal, discretisation.shift)
    if not np.isfinite(list(numbers.values())).all():
        return without_result(configuration, run.overflow())
    numbers["frame"] = "fixed"
    if "bound" in numbers:
        numbers["dominant"] = "space" if numbers["bound_space"] > numbers["bound_time"] else "time"
    if configuration.reference == "fft":
        numbers |= fft_errors(
            discretisation.problem, configuration, run.setup.data.initial, run.waves
        ) | _own_error(solution)
    add_effectivity(solution)
    norm = float(np.sqrt(max(start.mass, last.mass)))
    solution.warnings = data_warnings(run.setup, run.misfit_totals, numbers, norm) + order_warning(
        run.setup
    )
    wall_value = 0 if run.setup.is_window else start.wall_value
    solution.warnings += warnings_for(run.setup, run.misfit_totals, numbers, norm, wall_value)
    if configuration.absorber and run.finished and last.mass > LEAST_UNBOUND * norm**2:
        unbound = _unbound_mass(run)
        solution.warnings += unabsorbed_warning(unbound, norm, solution.bound)
    if (
        not configuration.to_tolerance
        and run.ledger.charged(Charge.WINDOW) > (solution.bound or 1e-2 * norm) / 2
    ):
        solution.warnings.append(
            Notice(
                Code.WINDOW,
                "most of the bound is owed to the ends of the moving window. Solve to a "
                "tolerance, or in the fixed frame.",
            )
        )
    if discretisation.problem.data["potential"].details("table"):
        solution.warnings += table_warning(
            discretisation, discretisation.space.basis.evaluate(run.u), solution.bound
        )
    if configuration.energy_shift == 0 and "source" not in discretisation.problem.data:
        solution.hint = shift_hint(*discretisation.frequencies(run.u, run.data_time), numbers)
    return solution


def _unbound_mass(run: Run) -> float:
    """The part of the wave whose energy takes it from the wave's peak to a layer."""
    discretisation, t, end = run.discretisation, run.data_time, run.configuration.final_time
    peak = discretisation.space.grid.x.flat[
        np.argmax(abs(discretisation.space.basis.evaluate(run.u)))
    ]
    threshold = escape_energy(run.setup.data, t, float(peak)) - discretisation.shift
    mean, spread = discretisation.frequencies(run.u, t)
    scale = abs(mean - threshold) + spread + 1 / end
    return mass_above(
        discretisation.space, discretisation.hamiltonian(t), run.u, threshold, (1 / end, scale)
    )


def add_effectivity(solution: Solution) -> None:
    numbers = solution.numbers
    for name in ("total", "bound"):
        if name in numbers and numbers.get("error"):
            numbers[f"effectivity_{name}"] = numbers[name] / numbers["error"]


def _own_error(solution: Solution) -> dict[str, float]:
    """An error against `exact` covers every time node, so it takes precedence."""
    return {} if solution.error is None else {"error": solution.error}
