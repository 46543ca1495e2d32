"""From the state of a run with time steps to its outcome."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxschro.accounting.ledger import Charge
from jaxschro.analysis import advice
from jaxschro.analysis.free import fft_errors
from jaxschro.columns import NUMBERS
from jaxschro.formulas.features.survey import Partition
from jaxschro.inputs.leak import escape_energies, leak_of, outermost
from jaxschro.inputs.row_data import RowData
from jaxschro.notices import Code, Notice
from jaxschro.problem.configuration import Configuration
from jaxschro.results.outcome import Outcome, outcome_of
from jaxschro.results.status import Ending, Status
from jaxschro.scheme.invariants import Invariants
from jaxschro.scheme.record import ABSORBED, TOTALS
from jaxschro.shapes import Array
from jaxschro.solvers.stepping.run import Run
from jaxschro.space.wave import Wave

_NEGLIGIBLE = 0.1  # of the error estimate: a larger misfit leaves a uniform run unresolved
_ROUNDING = 1e-10  # of the norm: a smaller misfit is never worth a warning
_ASSUMED_ERROR = 1e-2  # of the norm, where a run has no estimate
_WORTH_SHIFTING = 4  # the mean energy over its spread, from which a shift is suggested
_SHIFT_HINT = 'energy_shift = "auto" would cut the time error a lot, at no cost.'


class _Row(NamedTuple):
    """What the warnings need to know of one row of a run."""

    place: tuple[int, ...]  # along the axis of rows, if there is one
    configuration: Configuration
    numbers: dict[str, Any]
    norm: float
    unbound: float  # the mass that is left, and that can still reach an absorber

    def own(self, array: Any) -> Any:
        return array[..., self.place[0]] if self.place and np.ndim(array) else array


def summarise(run: Run, ending: Ending, backend: str = "host") -> list[Outcome]:
    """The arithmetic is done for all rows at once, and the loop only hands it out."""
    mesh, data = run.discretisation, run.setup.data
    if ending.status == Status.FAILED:
        return [outcome_of(row, ending) for row in data.rows]
    if run.t not in run.waves:
        run.save(run.t, mesh.wave(run.u))
    estimate = run.configuration.estimate
    history = run.history.history(
        paper=estimate in ("all", "paper"),
        bound=estimate in ("all", "bound"),
        error="exact" in data.problem.data,
    )
    last = mesh.invariants(run.u, run.data_time)
    columns = _columns(run, history, last)
    listed = {name: np.ravel(data.each(column)).tolist() for name, column in columns.items()}
    norms = np.ravel(np.sqrt(np.maximum(run.start.mass, last.mass))).tolist()
    unbound = _unbound_masses(run, last.mass)
    gains, outcomes = np.ravel(_gains_from_a_shift(run)), []
    for i, (place, row) in enumerate(zip(np.ndindex(data.shape), data.rows, strict=True)):
        numbers = {name: column[i] for name, column in listed.items()}
        if not all(map(math.isfinite, numbers.values())):
            outcomes.append(outcome_of(row, run.overflow()))
            continue
        numbers |= {"frame": "fixed"} | ({"basis": "splines"} if row.to_tolerance else {})
        if "bound" in numbers:
            in_space = numbers["bound_space"] > numbers["bound_time"]
            numbers["dominant"] = "space" if in_space else "time"
        index = (..., *place)
        waves = {
            t: Wave(wave.nodes, wave.coefficients[index], wave.periodic)
            for t, wave in run.waves.items()
        }
        if row.reference == "fft":  # an error against `exact` covers every time node, so it stays
            initial = RowData(data.problem, row).initial
            numbers = fft_errors(data.problem, row, initial, waves) | numbers
        outcome = outcome_of(
            row,
            ending,
            waves=waves,
            history={name: series[index] for name, series in history.items()},
            backend=backend,
            hint=_SHIFT_HINT if gains[i] and numbers.get("dominant", "time") == "time" else None,
        )
        outcomes.append(
            outcome.adding(numbers, _warnings(run, _Row(place, row, numbers, norms[i], unbound[i])))
        )
    return outcomes


def _columns(run: Run, history: Mapping[str, np.ndarray], last: Invariants) -> dict[str, Any]:
    mesh, start, data = run.discretisation, run.start, run.setup.data
    columns: dict[str, Any] = {
        name: series[-1] for name, series in history.items() if name in NUMBERS and series.size
    }
    if "bound" in columns:  # a run may stop right after a jump
        columns["bound_space"] = columns["bound_space"] + (run.ledger.bound - columns["bound"])
        columns["bound"] = run.ledger.bound
    mass, energy = (np.where(scale, scale, 1) for scale in (start.mass, start.energy_scale))
    columns |= {
        "order": run.setup.achieved_order,
        "cells": mesh.cells,
        "steps": run.history.steps,
        "energy_shift": mesh.shift,
        "mass_drift": np.abs(last.mass - start.mass) / mass,
        "energy_drift": np.abs(last.energy - start.energy) / energy,
    }
    if run.configuration.absorber:
        columns |= {name: run.history.totals[TOTALS.index(name)] for name in ABSORBED}
        columns["unabsorbed"] = last.mass
        columns["absorber_leak"] = leak_of(data, data.layers, run.signal, mesh.shift)
    return columns


def _warnings(run: Run, seen: _Row) -> Iterator[Notice]:
    setup, mesh, (_, row, numbers, norm, unbound) = run.setup, run.discretisation, seen
    bound = numbers.get("bound")
    yield from advice.data_warnings(setup.surveys, setup.data.doubt)
    yield from _unresolved(run, seen)
    if row.order not in ("auto", numbers["order"]):
        yield Notice(
            Code.ORDER,
            f"with data that depend on time, the order is {numbers['order']}, not {row.order}. "
            "The error is often smaller than at that order all the same.",
        )
    at_walls = 0 if setup.is_window else seen.own(run.start.wall_value)
    contact = advice.Contact(at_walls, seen.own(run.misfit_totals.wall_mass))
    yield from advice.result_warnings(setup.problem, row, numbers, norm, contact)
    yield from advice.unabsorbed_warning(unbound, norm, numbers)
    owed_to_window = run.ledger.charged(Charge.WINDOW) if setup.is_window else 0
    if not row.to_tolerance and owed_to_window > (bound or _ASSUMED_ERROR * norm) / 2:
        yield Notice(
            Code.WINDOW,
            "most of the bound is owed to the ends of the moving window. Solve to a tolerance, or "
            "in the fixed frame.",
        )
    if setup.problem.data["potential"].details("table"):
        samples = mesh.space.basis.evaluate(seen.own(run.u))
        yield from advice.table_warning(setup.problem, row, mesh.space.grid, samples, bound)


def _unresolved(run: Run, seen: _Row) -> Iterator[Notice]:
    totals, adaptive = run.misfit_totals, run.configuration.adaptive
    effects = {cause: float(seen.own(effect)) for cause, effect in totals.effects.items()}
    numbers, norm = seen.numbers, seen.norm
    estimate = numbers.get("total", _ASSUMED_ERROR * norm)
    if "bound" in numbers:
        estimate = numbers["bound"] - sum(effects.values())
    # A run to a tolerance has made room for the misfit.
    allowed = (adaptive and adaptive.tolerance) or max(
        _NEGLIGIBLE * min(estimate, norm or estimate), _ROUNDING * norm
    )
    for cause, (_, places) in totals.worst.items():
        if not effects[cause] <= allowed:
            place = float(seen.own(places))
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


def _unbound_masses(run: Run, left: Array) -> np.ndarray:
    """Of the mass that is `left`, the part whose energy takes it from its front to a layer."""
    mesh, data, t, row = run.discretisation, run.setup.data, run.data_time, run.configuration
    masses = np.zeros(len(data.rows))
    is_telling = np.ravel(left > advice.LEAST_UNBOUND * run.start.mass)
    if not (row.absorber and run.finished and is_telling.any()):
        return masses
    from jaxschro.spectrum.eigenpairs import mass_above  # on demand, for a quick start

    grid = mesh.space.grid
    densities = np.abs(mesh.space.basis.evaluate(run.u)).reshape(-1, masses.size) ** 2
    fronts = outermost(np.ravel(grid.x), densities * np.ravel(grid.weights)[:, None])
    thresholds = escape_energies(row, lambda x: data.real_g(x, t), fronts) - mesh.shift
    mean, spread = mesh.frequencies(run.u, t)
    least, typical = 1 / row.final_time, abs(mean - thresholds) + spread
    u, bands = run.u.reshape(-1, masses.size), mesh.hamiltonian(t)
    bands = bands.reshape(len(bands), *u.shape)
    for i in np.flatnonzero(is_telling & np.isfinite(typical)):
        scales = least, typical[i] + least
        masses[i] = mass_above(mesh.space, bands[..., i], u[:, i], thresholds[i], scales)
    return masses


def _gains_from_a_shift(run: Run) -> np.ndarray:
    """The time error grows with the cube of the frequency, most of which a shift removes."""
    data = run.setup.data
    lacks_one = np.reshape([row.energy_shift == 0 for row in data.rows], data.shape)
    if "source" in data.problem.data or not lacks_one.any():
        return np.zeros_like(lacks_one)
    mean, spread = run.discretisation.frequencies(run.u, run.data_time)
    return lacks_one & (abs(mean) > _WORTH_SHIFTING * spread)
