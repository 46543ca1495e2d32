"""From the state of a run with time steps to its results."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxschro.accounting.ledger import Charge
from jaxschro.analysis import advice
from jaxschro.analysis.exact import saved_errors
from jaxschro.columns import NUMBERS
from jaxschro.formulas.features.survey import Partition
from jaxschro.inputs.leak import escape_energies, leak_of, outermost
from jaxschro.notices import Code, Concerns, Notice, by_row
from jaxschro.results.block import Block, block_of
from jaxschro.results.status import Ending, Status
from jaxschro.scheme.invariants import Invariants
from jaxschro.scheme.record import ABSORBED, TOTALS
from jaxschro.shapes import Array
from jaxschro.solvers.stepping.run import Run
from jaxschro.waves.splines import waves_of

_NEGLIGIBLE = 0.1  # of the error estimate: a larger misfit leaves a uniform run unresolved
_ROUNDING = 1e-10  # of the norm: a smaller misfit is never worth a warning
_ASSUMED_ERROR = 1e-2  # of the norm, where a run has no estimate
_WORTH_SHIFTING = 4  # the mean energy over its spread, from which a shift is suggested
_SHIFT_HINT = 'energy_shift = "auto" would cut the time error a lot, at no cost.'


def summarise(run: Run, keys: Sequence[str], ending: Ending, backend: str) -> list[Block]:
    """Returns the results as a block, and a second one for rows whose numbers are not finite."""
    mesh, data, row = run.discretisation, run.setup.data, run.configuration
    rows = replace(data.rows, keys=np.array(keys, object))
    if ending.status == Status.FAILED:
        return [block_of(rows, ending)]
    if run.t not in run.waves:
        run.save(run.t, mesh.wave(run.u))
    history = run.history.history(
        paper=row.estimate in ("all", "paper"),
        bound=row.estimate in ("all", "bound"),
        error="exact" in data.problem.data,
    )
    last, waves = mesh.invariants(run.u, run.data_time), waves_of(run.waves, len(rows))
    columns = _columns(run, history, last).items()
    numbers = {name: np.broadcast_to(column, len(rows)) for name, column in columns}
    is_finite = np.ravel(np.isfinite(list(numbers.values())).all(axis=0))
    labels = {"frame": "fixed"} | ({"basis": "splines"} if row.to_tolerance else {})
    numbers |= {name: np.array(label) for name, label in labels.items()}
    if "bound" in numbers:
        in_space = numbers["bound_space"] > numbers["bound_time"]
        numbers["dominant"] = np.where(in_space, "space", "time")
    if row.reference == "fft":  # an error against `exact` covers every time node, so it stays
        numbers = saved_errors(data.problem, rows, waves, with_exact=False) | numbers
    gains = np.ravel(_gains_from_a_shift(run)) & (numbers.get("dominant", "time") == "time")
    block = block_of(
        rows,
        ending,
        numbers,
        waves=waves,
        warnings=by_row(len(rows), _warnings(run, numbers, last)),
        hints=[_SHIFT_HINT if does_gain else None for does_gain in gains],
        history={
            name: series.reshape(len(series), len(rows)).T for name, series in history.items()
        },
        backend=backend,
    )
    if is_finite.all():
        return [block]
    return [*block.where(is_finite), block_of(rows.take(~is_finite), run.overflow())]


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


def _warnings(run: Run, numbers: Mapping[str, np.ndarray], last: Invariants) -> Concerns:
    setup, row, rows = run.setup, run.configuration, run.setup.data.rows
    norms, every = np.ravel(np.sqrt(np.maximum(run.start.mass, last.mass))), range(len(rows))
    yield from ((every, notice) for notice in advice.data_warnings(setup.surveys, setup.data.doubt))
    yield from _unresolved(run, numbers, norms)
    if row.order not in ("auto", setup.achieved_order):
        text = (
            f"with data that depend on time, the order is {setup.achieved_order}, not {row.order}. "
            "The error is often smaller than at that order all the same."
        )
        yield every, Notice(Code.ORDER, text)
    at_walls = 0 if setup.is_window else run.start.wall_value
    contact = advice.Contact(at_walls, run.misfit_totals.wall_mass)
    yield from advice.result_warnings(setup.problem, rows, numbers, norms, contact)
    yield from advice.unabsorbed_warnings(_unbound_masses(run, last.mass), norms, numbers)
    if setup.is_window and not row.to_tolerance:
        text = (
            "most of the bound is owed to the ends of the moving window. Solve to a tolerance, or "
            "in the fixed frame."
        )
        bound = numbers.get("bound", _ASSUMED_ERROR * norms)
        is_owed = run.ledger.charged(Charge.WINDOW) > bound / 2
        yield np.flatnonzero(is_owed), Notice(Code.WINDOW, text)
    if setup.problem.data["potential"].details("table"):
        yield from _table_warnings(run, numbers)


def _table_warnings(run: Run, numbers: Mapping[str, np.ndarray]) -> Concerns:
    space, rows = run.discretisation.space, run.setup.data.rows
    for place in range(len(rows)):
        samples = space.basis.evaluate(run.u.reshape(-1, len(rows))[:, place])
        bound = numbers["bound"][place] if "bound" in numbers else None
        found = advice.table_warning(run.setup.problem, rows[place], space.grid, samples, bound)
        yield from (([place], notice) for notice in found)


def _unresolved(run: Run, numbers: Mapping[str, np.ndarray], norms: np.ndarray) -> Concerns:
    totals, adaptive = run.misfit_totals, run.configuration.adaptive
    estimates = numbers.get("total", _ASSUMED_ERROR * norms)
    if "bound" in numbers:
        estimates = numbers["bound"] - sum(totals.effects.values())
    telling = _NEGLIGIBLE * np.minimum(estimates, np.where(norms, norms, estimates))
    # A run to a tolerance has made room for the misfit.
    allowed = (adaptive and adaptive.tolerance) or np.maximum(telling, _ROUNDING * norms)
    for cause, (_, worst) in totals.worst.items():
        name, _, variable = cause.rpartition(" in ")
        is_missed = np.broadcast_to(np.logical_not(totals.effects[cause] <= allowed), norms.shape)
        for row in np.flatnonzero(is_missed):
            place = float(np.broadcast_to(worst, norms.shape)[row])
            remedy = _remedy(getattr(run.setup.surveys[name], variable), variable, place)
            text = (
                f"the {'mesh does' if variable == 'x' else 'steps do'} not resolve the {name} near "
                f"{variable} = {place:.5g}, so the bound is not assured. {remedy}, or solve to a "
                "tolerance."
            )
            yield [row], Notice(Code.UNRESOLVED, text)


def _remedy(partition: Partition, variable: str, place: float) -> str:
    rough = np.append(partition.jumps, partition.kinks)
    index = np.clip(np.searchsorted(partition.cuts, place), 1, partition.cuts.size - 1)
    if np.isin(partition.cuts[max(index - 2, 0) : index + 2], rough).any():
        nearest = np.sort(rough[np.argsort(abs(rough - place))[:4]])
        listed = ", ".join(f"{cut:.15g}" for cut in nearest)
        if rough.size > nearest.size:
            listed += ", ..."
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
    """Whether a shift would remove most of a row's frequency, whose cube sets the time error."""
    data = run.setup.data
    lacks_one = data.rows.setting(lambda row: row.energy_shift == 0).reshape(data.shape)
    if "source" in data.problem.data or not lacks_one.any():
        return np.zeros_like(lacks_one)
    mean, spread = run.discretisation.frequencies(run.u, run.data_time)
    return lacks_one & (abs(mean) > _WORTH_SHIFTING * spread)
