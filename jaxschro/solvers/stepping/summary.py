"""From the state of a run with time steps to its outcome."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxschro.accounting.ledger import Charge
from jaxschro.analysis import advice
from jaxschro.analysis.free import fft_errors
from jaxschro.columns import NUMBERS
from jaxschro.formulas.features.survey import Partition
from jaxschro.inputs.leak import escape_energy, leak_of
from jaxschro.notices import Code, Notice
from jaxschro.results.outcome import Outcome, outcome_of
from jaxschro.results.status import Ending, Status
from jaxschro.scheme.record import ABSORBED, TOTALS
from jaxschro.solvers.stepping.run import Run

_NEGLIGIBLE = 0.1  # of the error estimate: a larger misfit leaves a uniform run unresolved
_ROUNDING = 1e-10  # of the norm: a smaller misfit is never worth a warning
_ASSUMED_ERROR = 1e-2  # of the norm, where a run has no estimate
_WORTH_SHIFTING = 4  # the mean energy over its spread, from which a shift is suggested


def summarise(run: Run, ending: Ending, backend: str = "host") -> Outcome:
    row, mesh, start, data = run.configuration, run.discretisation, run.start, run.setup.data
    if ending.status == Status.FAILED:
        return outcome_of(row, ending)
    if run.t not in run.waves:
        run.save(run.t, mesh.wave(run.u))
    history = run.history.history(
        paper=row.estimate in ("all", "paper"),
        bound=row.estimate in ("all", "bound"),
        error="exact" in data.problem.data,
    )
    numbers: dict[str, Any] = {
        name: float(series[-1])
        for name, series in history.items()
        if name in NUMBERS and series.size
    }
    if "bound" in numbers:  # a run may stop right after a jump
        numbers["bound_space"] += float(run.ledger.bound) - numbers["bound"]
        numbers["bound"] = float(run.ledger.bound)
    last = mesh.invariants(run.u, run.data_time)
    numbers |= {
        "order": run.setup.achieved_order,
        "cells": mesh.cells,
        "steps": run.history.steps,
        "energy_shift": mesh.shift,
        "mass_drift": float(np.abs(last.mass - start.mass) / (start.mass or 1)),
        "energy_drift": float(np.abs(last.energy - start.energy) / (start.energy_scale or 1)),
    }
    if row.absorber:
        numbers |= {name: float(run.history.totals[TOTALS.index(name)]) for name in ABSORBED}
        numbers["unabsorbed"] = float(last.mass)
        numbers["absorber_leak"] = leak_of(data, data.layers, run.signal, mesh.shift)
    if not np.isfinite(list(numbers.values())).all():
        return outcome_of(row, run.overflow())
    numbers |= {"frame": "fixed"} | ({"basis": "splines"} if row.to_tolerance else {})
    if "bound" in numbers:
        numbers["dominant"] = "space" if numbers["bound_space"] > numbers["bound_time"] else "time"
    if row.reference == "fft":  # an error against `exact` covers every time node, so it stays
        numbers = fft_errors(data.problem, row, data.initial, run.waves) | numbers
    norm = float(np.sqrt(max(start.mass, last.mass)))
    outcome = outcome_of(row, ending, waves=run.waves, history=history, backend=backend)
    return replace(outcome, hint=_hint(run, numbers)).adding(numbers, _warnings(run, numbers, norm))


def _warnings(run: Run, numbers: Mapping[str, Any], norm: float) -> Iterator[Notice]:
    setup, row, mesh, bound = run.setup, run.configuration, run.discretisation, numbers.get("bound")
    yield from advice.data_warnings(setup.surveys, setup.data.doubt)
    yield from _unresolved(run, numbers, norm)
    if row.order not in ("auto", setup.achieved_order):
        yield Notice(
            Code.ORDER,
            f"with data that depend on time, the order is {setup.achieved_order}, not {row.order}. "
            "The error is often smaller than at that order all the same.",
        )
    contact = advice.Contact(
        0 if setup.is_window else run.start.wall_value, run.misfit_totals.wall_mass
    )
    yield from advice.result_warnings(setup.problem, row, numbers, norm, contact)
    if row.absorber and run.finished and numbers["unabsorbed"] > advice.LEAST_UNBOUND * norm**2:
        yield from advice.unabsorbed_warning(_unbound_mass(run), norm, bound)
    owed_to_window = run.ledger.charged(Charge.WINDOW)
    if not row.to_tolerance and owed_to_window > (bound or _ASSUMED_ERROR * norm) / 2:
        yield Notice(
            Code.WINDOW,
            "most of the bound is owed to the ends of the moving window. Solve to a tolerance, or "
            "in the fixed frame.",
        )
    if setup.problem.data["potential"].details("table"):
        samples = mesh.space.basis.evaluate(run.u)
        yield from advice.table_warning(setup.problem, row, mesh.space.grid, samples, bound)


def _unresolved(run: Run, numbers: Mapping[str, Any], norm: float) -> Iterator[Notice]:
    totals, adaptive = run.misfit_totals, run.configuration.adaptive
    estimate = numbers.get("total", _ASSUMED_ERROR * norm)
    if "bound" in numbers:
        estimate = numbers["bound"] - sum(totals.effects.values())
    # A run to a tolerance has made room for the misfit.
    allowed = (adaptive and adaptive.tolerance) or max(
        _NEGLIGIBLE * min(estimate, norm or estimate), _ROUNDING * norm
    )
    for cause, (_, place) in totals.worst.items():
        if not totals.effects[cause] <= allowed:
            name, _, variable = cause.rpartition(" in ")
            remedy = _remedy(getattr(run.setup.surveys[name], variable), variable, place)
            yield Notice(
                Code.UNRESOLVED,
                f"the {'mesh does' if variable == 'x' else 'steps do'} not resolve the {name} near "
                f"{variable} = {place:.5g}, so the bound is not assured. {remedy}, or solve to a "
                "tolerance.",
            )


def _remedy(partition: Partition, variable: str, place: float) -> str:
    rough = np.append(partition.jumps, partition.kinks)
    index = np.clip(np.searchsorted(partition.cuts, place), 1, partition.cuts.size - 1)
    if np.isin(partition.cuts[max(index - 2, 0) : index + 2], rough).any():
        nearest = np.sort(rough[np.argsort(abs(rough - place))[:4]])
        listed = ", ".join(f"{cut:.15g}" for cut in nearest) + ", ..." * (rough.size > nearest.size)
        return f"Add [{listed}] to {'breakpoints' if variable == 'x' else 'time_breakpoints'}"
    return "Use more cells" if variable == "x" else "Use shorter steps"


def _unbound_mass(run: Run) -> float:
    """The part of the wave whose energy takes it from the wave's peak to a layer."""
    from jaxschro.spectrum.eigenpairs import mass_above  # on demand, for a quick start

    mesh, t, end = run.discretisation, run.data_time, run.configuration.final_time
    peak = np.ravel(mesh.space.grid.x)[np.argmax(np.abs(mesh.space.basis.evaluate(run.u)))]
    threshold = escape_energy(run.setup.data, t, float(peak)) - mesh.shift
    mean, spread = mesh.frequencies(run.u, t)
    scales = 1 / end, abs(mean - threshold) + spread + 1 / end
    return mass_above(mesh.space, mesh.hamiltonian(t), run.u, threshold, scales)


def _hint(run: Run, numbers: Mapping[str, Any]) -> str | None:
    """The time error grows with the cube of the frequency, most of which a shift removes."""
    if run.configuration.energy_shift != 0 or "source" in run.setup.problem.data:
        return None
    mean, spread = run.discretisation.frequencies(run.u, run.data_time)
    if abs(mean) > _WORTH_SHIFTING * spread and numbers.get("dominant", "time") == "time":
        return 'energy_shift = "auto" would cut the time error a lot, at no cost.'
    return None
